"""Write absorbed.json, with pyfixest: ``python -m tests.reference.absorbed``."""

import json
from pathlib import Path

from tests import datasets

# For each case: pyfixest's estimator, the response, the absorbed factors, and further arguments.
CASES = {
    "linear, one": ("feols", "air_time", ["tailnum"], {}),
    "linear, two, weighted": ("feols", "air_time", ["tailnum", "dest"], {"weights": "hour"}),
    "linear, three": ("feols", "air_time", ["tailnum", "dest", "month"], {}),
    "poisson, two": ("fepois", "delay", ["tailnum", "month"], {}),
    "logit, two": ("feglm", "late", ["dest", "month"], {"family": "logit"}),
    "probit, one": ("feglm", "late", ["dest"], {"family": "probit"}),
}
TERMS = "hour + origin + sched_arr_time"
CLUSTERS = ("tailnum", "dest", "day")


def flights():
    """One in ten of a carrier's flights. Some planes are never late, and some fly only once."""
    data = datasets.flights().dropna()
    data = data[data.carrier.isin(["B6", "AA"])][::10]
    return data.assign(delay=data.arr_delay.clip(lower=0) // 10, late=1 * (data.arr_delay > 15))


if __name__ == "__main__":
    import pyfixest as pf

    out = {}
    for name, (estimator, response, absorbed, arguments) in CASES.items():
        formula = f"{response} ~ {TERMS} | {' + '.join(absorbed)}"
        arguments = {
            **arguments,
            "fixef_rm": "none",
            **({"iwls_tol": 1e-12} if estimator != "feols" else {}),
        }

        def fit(vcov, **more):
            return getattr(pf, estimator)(formula, flights(), vcov=vcov, **arguments, **more)  # noqa: B023

        plain = fit("iid")
        errors = {"iid": plain.se(), "hetero": fit("hetero").se()}
        errors["iid, not adjusted"] = fit("iid", ssc=pf.ssc(k_adj=False)).se()
        errors |= {column: fit({"CRV1": column}).se() for column in CLUSTERS}
        out[name] = {"nobs": int(plain._N), "coef": plain.coef().to_dict()}
        out[name]["se"] = {kind: values.to_dict() for kind, values in errors.items()}
    Path(__file__).with_suffix(".json").write_text(json.dumps(out, indent=1) + "\n")
