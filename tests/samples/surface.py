"""Record the public surface of a release: ``python -m tests.samples.surface FILE``.

Run it once, on the release itself. The record of a release never changes.
"""

import inspect
import json
import re
import sys
from pathlib import Path

import modac
from modac import DistributedGLM, errors, sites
from modac.cli import modac as commands
from tests import datasets


def owners():
    """One object of each kind that a user can get hold of."""
    data = datasets.mixed(400, sites=2)
    model = DistributedGLM.from_formula("binomial ~ x + g", data, "binomial", partitions="site")
    results = model.fit()
    scan = sites.scan("binomial ~ x + g", data, name="a")
    plan = sites.plan("binomial ~ x + g", [scan], "binomial")
    counts = DistributedGLM.from_formula("Days ~ Eth", datasets.absences(), "negative_binomial")
    return {
        "modac": [modac],
        "errors": [errors],
        "sites": [sites],
        "model": [model],
        "density": model.confidence_densities(),
        # Some attributes belong to one kind of fit alone.
        "results": [
            results,
            model.fit(method="vote"),
            model.fit(rounds=1, curvature=True, varying="Intercept"),
            model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"}),
            model.fit_constrained("x = 0"),
            counts.fit(),
            DistributedGLM.from_formula("binomial ~ x", iter([data]), "binomial").fit(),
            DistributedGLM.from_formula("Reaction ~ Days + (1 | Subject)", datasets.sleep()).fit(),
            sites.combine([sites.site(plan, data, name="a")]),
        ],
        "region": [results.conf_region("g")],
        "heterogeneity": [results.heterogeneity()],
        "margins": [results.get_margeff()],
        "scan": [scan],
        "plan": [plan],
        "calibration": [results.calibration()],
    }


def member(objects, name):
    """A member's arguments, an exception's bases, or {} for a plain value. None if it is absent."""
    owner = next((one for one in objects if hasattr(one, name)), None)
    if owner is None:
        return None
    value = getattr(getattr(owner, "_results", owner), name)
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__]}
    if not (inspect.isroutine(value) or value is DistributedGLM):
        return {}
    return {
        "arguments": [
            f"{'*' * (p.kind is p.KEYWORD_ONLY)}{p.name}"
            + ("" if p.default is p.empty else f"={p.default!r}")
            for p in inspect.signature(value).parameters.values()
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
    }


def flags(command):
    found = {}
    for parameter in command.params:
        default = parameter.default
        for spelling in (*parameter.opts, *parameter.secondary_opts):
            found[spelling] = {
                "values": 0 if getattr(parameter, "is_flag", False) else parameter.nargs,
                "repeats": parameter.multiple,
                "required": parameter.required,
                "default": default if default and isinstance(default, str | int | float) else None,
                "choices": list(getattr(parameter.type, "choices", ())),
            }
    return found


def main(path):
    listed = set(re.findall(r"`(\w+)", Path("docs/reference.md").read_text("utf-8")))
    python = {}
    for label, objects in owners().items():
        names = getattr(objects[0], "__all__", None) or {n for one in objects for n in dir(one)}
        if label in ("model", "results"):  # these inherit much from statsmodels that is not listed
            names = listed.intersection(names)
        python[label] = {n: member(objects, n) for n in sorted(names) if not n.startswith("_")}
    shell = {name: flags(command) for name, command in commands.commands.items()}
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(
            f' "{label} {name}": {json.dumps(about)}'
            for label, members in section.items()
            for name, about in members.items()
        )
        + "\n}"
        for title, section in (("python", python), ("shell", shell))
    )
    path.write_text("{" + ",\n".join(sections) + "}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
