"""How a user asks for each feature of the table of rules, through the public names alone."""

import copy
import functools

import numpy as np
import statsmodels.api as sm

import modac
from modac import ConfidenceDensity, DistributedGLM, sites
from modac.fitting.compatibility import features as f
from tests import datasets
from tests.likelihoods.beta_regression import DistributedBetaModel

FACTOR = "C(h, levels=['no', 'yes'])"  # declared, so that a one-time iterator can have it
COLUMNS = ["Intercept", f"{FACTOR}[T.yes]", "x", "z"]
CONSTRAINT, PENALTY = "z = -0.2", 0.01


@functools.cache
def rows():
    """Overdispersed counts, whose mean differs a little between five sites."""
    data, rng = datasets.mixed(n=1000, sites=5), np.random.default_rng(1)
    mean = np.exp(1 + 0.4 * data.x - 0.2 * data.z + 0.1 * data.site)
    return data.assign(y=rng.poisson(mean * rng.gamma(8, 1 / 8, len(data))))


def _quasi():
    family = sm.families.Poisson()
    family.variance = sm.families.varfuncs.Power(1.5)
    return family


def _with_robust_errors(results):
    changed = copy.copy(results)
    changed.cov_type = "HC1"
    return changed.bse


# Arguments of `fit`, apart from those that `ask` names.
ARGUMENTS = {
    f.OTHER_GLM: {"family": sm.families.NegativeBinomial(alpha=0.2)},
    f.OTHER_FAMILY: {"family": sm.families.NegativeBinomial(alpha=0.2)},
    f.BOUNDED: {"family": sm.families.Poisson(sm.families.links.Sqrt())},
    f.QUASI: {"family": _quasi()},
    f.TWEEDIE: {"family": sm.families.Tweedie(var_power=1.5)},
    f.ESTIMATED_ALPHA: {"family": "negative_binomial"},
    f.EXTENDED: {"way": "extended"},
    f.VARYING: {"varying": "Intercept"},
    f.ABSORBED: {"absorb": "k"},
    f.DROPPED_COLUMNS: {"drop_cols": ["z"]},
    f.RANDOM: {"effects": "(1 | site)"},
    f.SEVERAL_RANDOM: {"effects": "(1 + x | site)"},
    f.QUADRATURE: {"effects": "(1 | site)"},
    f.ONE_TIME: {"once": True},
    f.CONTRASTS: {"way": "contrasts"},
    f.EXTERNAL: {"way": "external"},
    f.ONLY_EXTERNAL: {"way": "external"},
    f.META: {"method": "meta"},
    f.VOTE: {"method": "vote"},
    f.MLE: {"method": "mle"},
    f.FIRTH: {"method": "firth"},
    f.SET_ROUNDS: {"rounds": 3},
    f.ONE_ROUND: {"rounds": 1},
    f.SEVERAL_ROUNDS: {"rounds": 3},
    f.LASSO: {"alpha": 0.01},
    f.NO_L1: {"L1_wt": 0},
    f.RIDGE: {"ridge": 0.001},
    f.CURVATURE: {"curvature": True},
    f.MIN_GROUP: {"min_group": 8},
    f.VOTES: {"votes": 1},
    f.UNSHRINK: {"unshrink": True},
    f.OWN_SCALE: {"scale": "partition"},
    f.OTHER_SCALE: {"scale": "X2"},
    f.ROBUST: {"cov_type": "HC0"},
    f.LEVERAGES: {"cov_type": "HC3"},
    f.CLUSTERS: {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}},
    f.EXPECTED_BREAD: {"cov_type": "HC0", "cov_kwds": {"bread": "expected"}},
    f.USE_T: {"use_t": True},
    f.MIXED_OPTIONS: {"reml": False},
    f.REML: {"reml": True},
    f.NODES: {"nodes": 5},
    f.SEVERAL_NODES: {"nodes": 5},
    f.START: {"start_params": {"Intercept": 1.2, COLUMNS[1]: 0.0, "x": 0.4, "z": -0.2}},
    f.MAXITER: {"maxiter": 50},
    f.NO_STEPS: {"maxiter": 0},
    f.TOLERANCE: {"tol": 1e-10},
    f.CONSTRAINED: {"way": "constrained"},
    f.REGULARIZED: {"way": "refitted"},
    f.SHRUNKEN: {"way": "shrunken"},
    f.DENSITIES: {"way": "densities"},
    f.STUDY: {"way": "study"},
    f.RANDOM_COMBINATION: {"way": "random combination"},
    f.NEXT_PLAN: {"way": "next plan"},
}

# Each takes the results.
USES = {
    f.MODEL_PASS: lambda r: r.model.nobs,
    f.MODEL_AT_PARAMS: lambda r: r.model.predict(np.zeros(4), np.ones((1, 4))),
    f.INFERENCE: lambda r: r.bse,
    f.OTHER_COVARIANCE: _with_robust_errors,
    f.DEVIANCE: lambda r: r.deviance,
    f.NULL_MEANS: lambda r: r.null,
    f.FIT_HISTORY: lambda r: r.fit_history["iteration"],
    f.LIKELIHOOD_RATIO: lambda r: r.drop1("x"),
    f.REFITS: lambda r: r.anova(),
    f.PROFILE: lambda r: r.conf_int(method="profile"),
    f.SCORE_TEST: lambda r: r.score_test(*([] if hasattr(r, "k_constr") else [rows().w]))[0],
    f.PAIRWISE: lambda r: r.t_test_pairwise(FACTOR).result_frame.coef,
    f.HETEROGENEITY: lambda r: r.heterogeneity().pvalue,
    f.COMPARISON: lambda r: r.heterogeneity().statistic,
    f.MARGINAL_EFFECTS: lambda r: r.get_margeff().margeff,
    f.AVERAGES: lambda r: r.marginal_means("h").se,
    f.CALIBRATION: lambda r: r.calibration().table.shape,
    f.PREDICTION: lambda r: r.predict(rows()[:5]),
    f.PREDICTION_ERRORS: lambda r: r.get_prediction(rows()[:5]).conf_int(),
    f.AVERAGE_PREDICTION: lambda r: r.get_prediction(which="mean", average=True).conf_int(),
    f.STATSMODELS: lambda r: r.to_statsmodels().params,
    f.REFITTING_PLOTS: lambda r: len(r.plot_added_variable("x").axes),
    f.INFLUENCE: lambda r: r.get_hat_matrix_diag(),
    f.UPDATE: lambda r: r.update(rows().assign(site=rows().site + 5)).params,
}


def arguments_for(*features):
    """Join the features' arguments. None says that they give one argument different values."""
    joined = {}
    for feature in features:
        for name, value in ARGUMENTS[feature].items():
            if joined.setdefault(name, value) != value:
                return None
    return joined


def _answers(plan):
    return [
        sites.site(plan, own, name=f"site {label}", record=False)
        for label, own in rows().groupby("site")
    ]


def ask(
    way="fit", family="poisson", effects="", once=False, drop_cols=None, absorb=None, **options
):
    """Fit `rows` in some way, and give the results."""
    formula = f"y ~ {FACTOR} + x + z" + f" + {effects}" * bool(effects)
    if way == "study":
        return sites.combine(_answers(sites.plan(formula, family=family, **options)))
    if way == "next plan":
        return sites.next_plan(_answers(sites.plan(formula, family=family, **options)))
    if way == "random combination" and ("cov_type" in options or options.get("method") == "firth"):
        # Only a plan's densities have these.
        answers = _answers(sites.plan(formula, family=family, **options))
        return modac.combine(answers, random="x")

    data = (own for _, own in rows().groupby("site")) if once else rows()
    if way == "extended":
        shares = formula.replace("y ~", "I((y + 1) / (y + 3)) ~")
        return DistributedBetaModel.from_formula(shares, data).fit(**options)
    model = DistributedGLM.from_formula(
        formula, data, family, partitions="site", drop_cols=drop_cols, absorb=absorb
    )
    if "start_params" in options:
        shared = [name for name in model.exog_names if name != options.get("varying")]
        options["start_params"] = [options["start_params"][name] for name in shared]
    if way == "fit":
        return model.fit(**options)
    if way == "constrained":
        return model.fit_constrained(CONSTRAINT, **options)
    if way in ("shrunken", "refitted"):
        return model.fit_regularized(alpha=PENALTY, refit=way == "refitted", **options)

    densities = model.confidence_densities(**options)
    if way == "external":
        densities = [ConfidenceDensity.from_estimate(one.mean, one.cov) for one in densities]
    contrast = ["x", "z"] if way == "contrasts" else None
    return modac.combine(densities, contrast, random="x" if way == "random combination" else None)
