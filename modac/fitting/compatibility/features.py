"""The features that the rules speak of: each one's name, and how to see that a request has it."""

from collections.abc import Callable

from statsmodels.genmod.families import Tweedie

from modac.fitting.compatibility.request import Feature, ModelRequest
from modac.glm import Loss
from modac.method.defaults import DEFAULTS


def _glm_whose(test: Callable[[Loss], object]) -> Callable[[ModelRequest], object]:
    """Make a test of a GLM's loss into one of a request. Any other kind of model fails it."""
    return lambda r: r.spec.is_glm and test(r.spec.loss)


def _rounds(r: ModelRequest) -> int | None:
    """Give the number of rounds that were taken, or are to be. None is as many as are needed."""
    if r.estimate is not None:
        return r.estimate.convergence.rounds
    if r.has(STUDY):  # a plan's options are those of one round, which others may follow
        return 1 if r.has(META) else None
    return r.options.rounds


def _needs_quadrature(r: ModelRequest) -> bool:
    """Tell whether the effects are integrated numerically, and not from Gaussian densities."""
    return r.has(RANDOM) and r.has(NONLINEAR) and _rounds(r) != 1


def _sets_dispersion_apart(r: ModelRequest) -> bool:
    """Tell whether `scale` asks for a dispersion that is no parameter of the likelihood."""
    scale = r.options.scale
    if isinstance(scale, float):
        return scale != 1 and r.has(UNIT_DISPERSION)
    return scale is not None


def _drops_columns(r: ModelRequest) -> bool:
    """Tell whether the user has dropped any. Absorbed effects drop the intercept by themselves."""
    dropped = set(r.spec.design.dropped if r.spec.design else ())
    return bool(dropped - {"Intercept"} if r.spec.absorbed else dropped)


# Kinds of model.

NONLINEAR = Feature("a nonlinear GLM", _glm_whose(lambda loss: not loss.quadratic))
OTHER_GLM = Feature(
    "GLMs other than the linear, logistic and log-linear Poisson",
    _glm_whose(lambda loss: loss.kind is None),
)
OTHER_FAMILY = Feature(
    "families other than the binomial and Poisson",
    _glm_whose(lambda loss: loss.is_quasi or not (loss.binomial or loss.is_poisson)),
)
BOUNDED = Feature("a link whose means can leave their range", _glm_whose(lambda loss: loss.bounded))
UNIT_DISPERSION = Feature(
    "a family with a dispersion of 1", _glm_whose(lambda loss: loss.unit_scale)
)
QUASI = Feature("a family with a replaced variance", _glm_whose(lambda loss: loss.is_quasi))
TWEEDIE = Feature("the Tweedie family", lambda r: isinstance(r.spec.family, Tweedie))
ESTIMATED_ALPHA = Feature("an estimated alpha", lambda r: "alpha" in r.spec.family_parameters)
EXTENDED = Feature("a model other than a GLM", lambda r: not r.spec.is_glm)
# With absorb, the intercept that was to vary has no column left.
VARYING = Feature("`varying`", lambda r: r.spec.varying or (r.spec.absorbed and r.gives("varying")))
ABSORBED = Feature("`absorb`", lambda r: r.spec.absorbed)
DROPPED_COLUMNS = Feature("`drop_cols`", _drops_columns)
RANDOM = Feature("random terms", lambda r: r.spec.random)
SEVERAL_RANDOM = Feature(
    "several random columns", lambda r: r.spec.random and len(r.spec.random.names) > 1
)
QUADRATURE = Feature("a nonlinear mixed model beyond one round", _needs_quadrature)

# Kinds of data.

ONE_TIME = Feature("a one-time iterator", lambda r: not r.repeatable)
CONTRASTS = Feature("`combine(contrast=H)`", lambda r: r.spec.contrasts)
EXTERNAL = Feature("estimates made elsewhere", lambda r: r.spec.external)
ONLY_EXTERNAL = Feature(
    "only estimates made elsewhere", lambda r: r.spec.external and r.spec.design is None
)

# Options of a fit.

META = Feature("`method='meta'`", lambda r: r.options.method == "meta")
VOTE = Feature("`method='vote'`", lambda r: r.options.method == "vote")
MLE = Feature("`method='mle'`", lambda r: r.options.method == "mle")
FIRTH = Feature("`method='firth'`", lambda r: r.options.is_firth)
SET_ROUNDS = Feature("a set number of rounds", lambda r: _rounds(r) is not None)
ONE_ROUND = Feature("one round", lambda r: _rounds(r) == 1)
SEVERAL_ROUNDS = Feature("`rounds` above 1", lambda r: (_rounds(r) or 0) > 1)

LASSO = Feature("the lasso's arguments", lambda r: r.options.tunes_lasso)
NO_L1 = Feature("`L1_wt=0`", lambda r: r.options.L1_wt == 0)
RIDGE = Feature("`ridge`", lambda r: r.options.ridge > 0)
CURVATURE = Feature("`curvature=True`", lambda r: r.options.curvature)
MIN_GROUP = Feature("`min_group`", lambda r: r.options.min_group != DEFAULTS["min_group"])
VOTES = Feature("`votes`", lambda r: r.options.votes is not None)
UNSHRINK = Feature("`unshrink`", lambda r: r.options.unshrink)

OWN_SCALE = Feature("`scale='partition'`", lambda r: r.options.own_scale)
OTHER_SCALE = Feature("a `scale` other than the likelihood's", _sets_dispersion_apart)
ROBUST = Feature("a robust covariance", lambda r: r.options.robust)
LEVERAGES = Feature("HC2 or HC3", lambda r: r.options.cov_type in ("HC2", "HC3"))
CLUSTERS = Feature("clusters", lambda r: r.options.cov_type == "cluster")
EXPECTED_BREAD = Feature("an expected `bread`", lambda r: r.options.bread == "expected")
USE_T = Feature("`use_t`", lambda r: r.options.use_t)

MIXED_OPTIONS = Feature("`reml` or `nodes`", lambda r: r.gives("reml", "nodes"))
REML = Feature("`reml=True`", lambda r: r.arguments.get("reml"))
NODES = Feature("`nodes`", lambda r: r.gives("nodes"))
SEVERAL_NODES = Feature("`nodes` above 1", lambda r: r.spec.random and r.spec.random.nodes > 1)

START = Feature("`start_params`", lambda r: r.gives("start_params"))
MAXITER = Feature("`maxiter`", lambda r: r.gives("maxiter"))
NO_STEPS = Feature("`maxiter=0`", lambda r: r.arguments.get("maxiter") == 0)
TOLERANCE = Feature("a tolerance", lambda r: r.gives("tol", "atol", "rtol", "tol_criterion"))

# Other ways to fit than `fit`. Results remember the first two.

CONSTRAINED = Feature("`fit_constrained`", lambda r: r.estimate and r.estimate.constraints)
REGULARIZED = Feature("`fit_regularized`", lambda r: r.estimate and r.estimate.penalty is not None)
SHRUNKEN = Feature("`fit_regularized` without `refit`", lambda r: r.options.method == "elastic_net")
DENSITIES = Feature("`confidence_densities`")
STUDY = Feature("a study between sites")
RANDOM_COMBINATION = Feature("`combine(random=...)`")

# Uses of a model, or of its results.

MODEL_PASS = Feature("`model.nobs` and `model.loglike`")
MODEL_AT_PARAMS = Feature("the model's methods that take `params`")
INFERENCE = Feature("standard errors and tests")
OTHER_COVARIANCE = Feature("a robust `cov_type` afterwards")
DEVIANCE = Feature("deviances and `llnull`")
NULL_MEANS = Feature("`null`")
FIT_HISTORY = Feature("`fit_history`")
LIKELIHOOD_RATIO = Feature("likelihood-ratio tests")
REFITS = Feature("`drop1` and `anova`")
PROFILE = Feature("profile intervals")
SCORE_TEST = Feature("`score_test`")
PAIRWISE = Feature("`t_test_pairwise`")
HETEROGENEITY = Feature("`heterogeneity`")
COMPARISON = Feature("comparisons of the partitions")
MARGINAL_EFFECTS = Feature("`get_margeff`")
AVERAGES = Feature("`marginal_means` and `marginal_effects`")
CALIBRATION = Feature("`calibration`")
PREDICTION = Feature("predictions")
PREDICTION_ERRORS = Feature("`get_prediction`")
AVERAGE_PREDICTION = Feature("an average prediction with the effects")
STATSMODELS = Feature("`to_statsmodels` and its plots")
REFITTING_PLOTS = Feature("added-variable and CERES plots")
INFLUENCE = Feature("influence measures")
UPDATE = Feature("`update`")
NEXT_PLAN = Feature("`next_plan`")
