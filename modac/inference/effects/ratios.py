"""What the exponential of a coefficient means."""

from typing import Any

from statsmodels.genmod.families import Gaussian

from modac.design.spec import Spec
from modac.errors import OptionError
from modac.glm import Loss

# The scale of an estimate whose model is not known, and of one whose exponential is no ratio.
UNKNOWN, NO_RATIO = "ratio", "no ratio"


def _scale(loss: Loss) -> str:
    # Exact types only: the probit link, for one, is a subclass of the logit.
    kind = type(loss.link).__name__.lower()
    if kind == "logit":
        return "odds ratio"
    if kind == "cloglog":
        return "hazard ratio"
    if loss.log_link:
        return "risk ratio" if loss.binomial else "rate ratio" if loss.unit_scale else "mean ratio"
    return NO_RATIO


def scale_of(spec: Spec) -> str:
    if spec.external or spec.is_glm:
        return spec.external or _scale(spec.loss)
    # Another kind of model has only its link to tell.
    return _scale(Loss(Gaussian(spec.family.link, check_link=False)))


def scale_of_model(model: Any) -> str:
    """The same for one of statsmodels' models."""
    if hasattr(getattr(model, "family", None), "link"):
        return _scale(Loss(model.family))
    known = {"PHReg": "hazard ratio", "Logit": "odds ratio", "ConditionalLogit": "odds ratio"}
    known |= dict.fromkeys(("Poisson", "NegativeBinomial", "NegativeBinomialP"), "rate ratio")
    known |= dict.fromkeys(("RegressionModel", "MixedLM", "RLM", "Probit"), NO_RATIO)
    return next((known[k.__name__] for k in type(model).__mro__ if k.__name__ in known), UNKNOWN)


def ratio_name(spec: Spec) -> str:
    if (scale := scale_of(spec)) == NO_RATIO:
        link = "this model's" if spec.external else f"the {type(spec.family.link).__name__}"
        raise OptionError(
            f"Under {link} link, exp(coef) is no ratio. eform needs the logit, log or cloglog "
            "link; otherwise use marginal_effects."
        )
    return scale
