"""What the exponential of a coefficient means."""

from modac.errors import OptionError
from modac.glm import Loss


def ratio_name(loss: Loss) -> str:
    # Exact types only: the probit link, for one, is a subclass of the logit.
    kind = type(loss.link).__name__.lower()
    if kind == "logit":
        return "odds ratio"
    if kind == "cloglog":
        return "hazard ratio"
    if loss.log_link:
        return "risk ratio" if loss.binomial else "rate ratio" if loss.unit_scale else "mean ratio"
    raise OptionError(
        f"Under the {type(loss.link).__name__} link, exp(coef) is no ratio. eform needs the logit, "
        "log or cloglog link; otherwise use marginal_effects."
    )
