"""The table of what does not go together, with the reason and the remedy that the user is told.

Whatever is not here is allowed. The first rule that a request breaks is the one that is reported.
After a change, write the manual's table again with ``python -m tests.fitting.compatibility_table``.

A message may have these fields:

=============================  ===================================================================
``{feature}``, ``{other}``     the names of the two features that clash
``{wanted}``                   the method or attribute that the user called
``{method}``, ``{scale}``,     that option, as in ``method={method!r}``
``{cov_type}``, ``{rounds}``
``{alpha}``                    a negative binomial's alpha
=============================  ===================================================================
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from modac.errors import ModacError, OptionError, UnavailableError
from modac.fitting.compatibility import features as f
from modac.fitting.compatibility.request import Feature, ModelRequest


@dataclass(frozen=True)
class Rule:
    """`feature` does not go with any of `others`; or only not `when` a third one is there too."""

    feature: Feature
    others: Sequence[Feature]
    message: str
    when: Feature | None = None
    error: ClassVar[type[ModacError]] = OptionError

    def broken_by(self, request: ModelRequest) -> Feature | None:
        """Give the one of `others` by which the request breaks the rule, if it does."""
        if not request.has(self.feature) or (self.when and not request.has(self.when)):
            return None
        return self._culprit(request)

    def _culprit(self, request: ModelRequest) -> Feature | None:
        return next((other for other in self.others if request.has(other)), None)


class Needs(Rule):
    """`feature` goes only with one of `others`."""

    def _culprit(self, request: ModelRequest) -> Feature | None:
        return None if any(map(request.has, self.others)) else self.others[0]


class Unavailable(Rule):
    """A rule whose error is an ``AttributeError`` too, so that table packages skip the quantity."""

    error = UnavailableError


_READ_ONCE = "A one-time iterator can be read only once: pass a function that returns it instead."
_NO_FURTHER_PASS = (
    "{wanted} needs a pass of its own over the rows, and a one-time iterator can be read only "
    "once. Pass a function that returns it."
)
_FIX_ALPHA = "fix alpha, as in NegativeBinomial(alpha=0.5)."
_NO_SANDWICH = (
    "Random effects are the model of the correlation within partitions, so cov_type does not "
    "apply. For robust errors, cluster by partition in a model without them."
)
_PLAIN_DENSITIES = "Random terms go with neither method='vote', curvature nor ridge."
_STEERS_NEWTON = (
    "{feature} steers the way to the pooled MLE, so it needs rounds='auto', method 'modac' or "
    "'mle', and data that can be read more than once."
)
_REPLACES_FIRST_ROUND = (
    "start_params and maxiter=0 take the place of the first round, so alpha, L1_wt, adaptive, "
    "ridge, curvature and scale='partition' do not apply."
)
_NOT_IF_RANDOM = "{wanted} is not offered with random effects. "
_NOT_IF_CONSTRAINED = "{wanted} is not offered under constraints. "
_NOT_IF_FIRTH = "{wanted} is not offered with method='firth'. "
_NO_ROBUST_AFTERWARDS = (
    "A fit with random terms, or one round with a ridge, has no robust covariance."
)
_NOT_IN_STATSMODELS = (
    "statsmodels has neither varying terms nor scale='partition'. Put the partitions' column into "
    "the formula instead."
)
_USE_DUMMIES = "Put those factors into the formula instead, with C()."
_NOT_IF_ABSORBED = "{wanted} is not offered with absorb. "
_USE_PROFILE = "Use wald_test, or profile intervals."
_USE_LIKELIHOOD = "Use llf, aic, wald_test_terms or compare_lr_test."

# A one-time iterator and these two methods imply a set number of rounds, namely one.
_LIMITED_ROUNDS = [f.ONE_TIME, f.META, f.VOTE, f.SET_ROUNDS]
_OWN_PILOTS = [f.LASSO, f.RIDGE, f.CURVATURE, f.OWN_SCALE]

# What cannot be fitted.
OF_FITS = (
    # Models other than GLMs.
    Rule(
        f.EXTENDED,
        [f.ONE_TIME],
        "This model needs several passes over the data. " + _READ_ONCE,
    ),
    Rule(
        f.EXTENDED,
        [f.RANDOM, f.LEVERAGES, f.EXPECTED_BREAD, f.NO_STEPS],
        "Only a GLM goes with {other}. Leave that out.",
    ),
    # Absorbed effects.
    Rule(f.ABSORBED, [f.ONE_TIME], "absorb needs several passes over the data. " + _READ_ONCE),
    Rule(
        f.ABSORBED,
        [f.RANDOM, f.VARYING, f.FIRTH, f.CONSTRAINED, f.REGULARIZED, f.DENSITIES, f.NO_STEPS],
        "absorb does not go with {other}. " + _USE_DUMMIES,
    ),
    Rule(
        f.ABSORBED,
        [f.META, f.VOTE, f.SET_ROUNDS, *_OWN_PILOTS],
        "Absorbed levels may cross the partitions, so only the pooled estimate exists, and {other} "
        "does not apply. Leave that out.",
    ),
    Rule(
        f.ABSORBED, [f.LEVERAGES], "{cov_type} needs the effects' leverages. With absorb, use HC1."
    ),
    # Other ways to fit than `fit`.
    Rule(
        f.CONSTRAINED,
        [f.RANDOM],
        "fit_constrained takes no random terms. Test with wald_test instead.",
    ),
    Rule(f.CONSTRAINED, [f.VOTE], "method='vote' cannot keep constraints. Use another method."),
    Rule(f.REGULARIZED, [f.RANDOM], "fit_regularized takes no random terms. Leave them out."),
    Rule(
        f.REGULARIZED,
        [f.ESTIMATED_ALPHA],
        "fit_regularized needs a fixed alpha, as in NegativeBinomial(alpha=0.5).",
    ),
    Unavailable(f.REGULARIZED, [f.ONE_TIME], _NO_FURTHER_PASS),
    Rule(
        f.DENSITIES,
        [f.ESTIMATED_ALPHA],
        "Densities need a fixed alpha, as in NegativeBinomial(alpha=0.5).",
    ),
    Rule(
        f.DENSITIES,
        [f.VOTE, f.MLE, f.FIRTH],
        "method={method!r} has no densities to combine. Call fit instead.",
    ),
    Rule(
        f.STUDY,
        [f.VOTE, f.MLE],
        "A plan's method must be 'modac', 'meta' or 'firth', not {method!r}.",
    ),
    Rule(
        f.STUDY, [f.LEVERAGES], "{cov_type} needs each row's pooled leverage. In a plan, use HC1."
    ),
    Rule(
        f.STUDY,
        [f.RANDOM],
        "Between sites, random terms need a fixed alpha, as in negative_binomial:0.5.",
        when=f.ESTIMATED_ALPHA,
    ),
    Rule(f.RANDOM_COMBINATION, [f.ROBUST], _NO_SANDWICH),
    Rule(f.RANDOM_COMBINATION, [f.CURVATURE, f.RIDGE], _PLAIN_DENSITIES),
    Rule(f.RANDOM_COMBINATION, [f.FIRTH], "Random terms need a plan without method='firth'."),
    # Firth's penalty.
    Rule(
        f.FIRTH,
        [f.ESTIMATED_ALPHA, f.OTHER_FAMILY],
        "method='firth' is for the binomial and Poisson families. Use the default method.",
    ),
    Rule(f.FIRTH, [f.ONE_TIME], "method='firth' needs several passes over the data. " + _READ_ONCE),
    Rule(
        f.FIRTH,
        [f.RANDOM, f.VARYING],
        "method='firth' takes neither random nor varying terms. Put the partitions' column into "
        "the formula instead.",
    ),
    Rule(
        f.FIRTH,
        [f.ROBUST, f.OTHER_SCALE],
        "method='firth' takes its standard errors from the model's own variance, since the "
        "residuals of rare events would make them far too small. Leave out cov_type and scale.",
    ),
    Rule(
        f.FIRTH,
        [f.CONSTRAINED, f.SET_ROUNDS, f.LASSO, f.RIDGE, f.CURVATURE, f.NO_STEPS, f.TOLERANCE],
        "method='firth' penalises the whole model and runs until it converges, so it does not go "
        "with {other}. Leave that out.",
    ),
    Rule(
        f.FIRTH,
        [f.BOUNDED],
        "Between sites, method='firth' needs a link without edges, such as the logit.",
        when=f.STUDY,
    ),
    # Data that can be read only once.
    Rule(f.ONE_TIME, [f.MLE], "method='mle' needs several passes over the data. " + _READ_ONCE),
    Rule(
        f.ONE_TIME,
        [f.SEVERAL_ROUNDS],
        "rounds={rounds} needs several passes over the data. " + _READ_ONCE,
    ),
    Rule(
        f.ONE_TIME,
        [f.CLUSTERS, f.LEVERAGES],
        "cov_type={cov_type!r} needs a pass at the combined estimate. " + _READ_ONCE,
    ),
    # The methods.
    Rule(
        f.META, [f.SEVERAL_ROUNDS], "method='meta' takes one round. For more, use method='modac'."
    ),
    Rule(
        f.META, [f.LASSO], "alpha, L1_wt and adaptive tune the lasso, and method='meta' fits none."
    ),
    Rule(
        f.VOTE, [f.SEVERAL_ROUNDS], "method='vote' takes one round. For more, use method='modac'."
    ),
    Rule(f.VOTE, [f.RIDGE], "ridge steadies the bias correction, and method='vote' makes none."),
    Rule(
        f.VOTE,
        [f.ROBUST, f.USE_T],
        "method='vote' gives no inference, so cov_type and use_t do not apply.",
    ),
    Rule(
        f.VOTE, [f.NO_L1], "With L1_wt=0 every partition votes for every column. Use L1_wt above 0."
    ),
    Rule(
        f.VOTE, [f.VARYING], "method='vote' weighs whole lasso estimates, so varying cannot apply."
    ),
    Needs(f.VOTES, [f.VOTE], "votes applies only to method='vote'."),
    Needs(f.UNSHRINK, [f.VOTE], "unshrink applies only to method='vote'."),
    Rule(
        f.MLE, [f.SET_ROUNDS], "method='mle' runs until it converges. To set rounds, use 'modac'."
    ),
    Rule(
        f.MLE,
        [f.LASSO],
        "alpha, L1_wt and adaptive tune the lasso, and method={method!r} fits none.",
    ),
    Rule(f.MLE, [f.RIDGE], "ridge steadies the bias correction, and method={method!r} makes none."),
    Rule(
        f.MLE,
        [f.OWN_SCALE],
        "method='mle' has one dispersion for all rows; scale='partition' needs 'modac' or 'meta'.",
    ),
    # The first round's corrections.
    Rule(
        f.CURVATURE,
        [f.OTHER_GLM, f.ESTIMATED_ALPHA],
        "curvature=True is for logistic and Poisson models with their canonical links. For this "
        "one, take more rounds.",
    ),
    Rule(
        f.CURVATURE,
        [f.META, f.VOTE, f.MLE, f.RIDGE],
        "curvature=True corrects method='modac', without a ridge.",
    ),
    Needs(f.MIN_GROUP, [f.CURVATURE], "min_group applies only with curvature=True."),
    Rule(
        f.RIDGE,
        [f.ROBUST],
        "A sandwich does not describe a one-round fit with ridge. Drop ridge, or allow more "
        "rounds.",
        when=f.ONE_ROUND,
    ),
    # statsmodels' arguments for its solvers.
    Rule(f.START, _LIMITED_ROUNDS, _STEERS_NEWTON),
    Rule(f.MAXITER, _LIMITED_ROUNDS, _STEERS_NEWTON),
    Rule(f.TOLERANCE, _LIMITED_ROUNDS, _STEERS_NEWTON),
    Rule(f.START, _OWN_PILOTS, _REPLACES_FIRST_ROUND),
    Rule(f.NO_STEPS, _OWN_PILOTS, _REPLACES_FIRST_ROUND),
    # The negative binomial.
    Rule(
        f.ESTIMATED_ALPHA,
        [f.META, f.VOTE, f.OWN_SCALE, f.NO_STEPS],
        "Estimating alpha takes several rounds with one scale, so it does not go with {other}. "
        "Leave that out, or " + _FIX_ALPHA,
    ),
    Rule(
        f.ESTIMATED_ALPHA,
        [f.ONE_TIME, f.SET_ROUNDS],
        "Estimating alpha takes several passes, so it needs rounds='auto', and data that can be "
        "read more than once. Otherwise " + _FIX_ALPHA,
    ),
    # Random effects.
    Rule(f.RANDOM, [f.ROBUST], _NO_SANDWICH),
    Rule(f.RANDOM, [f.VOTE, f.CURVATURE, f.RIDGE], _PLAIN_DENSITIES),
    Rule(
        f.RANDOM,
        [f.VARYING],
        "Random terms do not go with varying. For a fixed intercept in each partition beside a "
        "random slope, write C(site) + x + (0 + x | site).",
    ),
    Rule(
        f.RANDOM,
        [f.QUASI],
        "Random terms need a likelihood, and a family with a replaced variance has none.",
    ),
    Rule(
        f.RANDOM,
        [f.NO_STEPS],
        "A mixed model must take steps to find its variances. Raise maxiter.",
    ),
    Rule(
        f.QUADRATURE,
        [f.TWEEDIE],
        "Random terms need a likelihood in closed form, which the Tweedie family lacks.",
    ),
    Rule(
        f.QUADRATURE,
        [f.OTHER_SCALE],
        "A mixed model takes its dispersion from the likelihood, so scale={scale!r} does not "
        "apply. For overdispersed counts, use family='negative_binomial'.",
    ),
    Rule(f.QUADRATURE, [f.REML], "REML is for linear models. Other families are fitted by ML."),
    Needs(f.MIXED_OPTIONS, [f.RANDOM], "reml and nodes apply only to a model with random terms."),
    Needs(f.NODES, [f.QUADRATURE], "A linear model, or a single round, needs no quadrature nodes."),
    Rule(
        f.SEVERAL_NODES,
        [f.SEVERAL_RANDOM],
        "Quadrature is for one random column. Several take Laplace's approximation, which is "
        "nodes=1.",
    ),
)

# What a model, or its results, cannot give.
OF_USES = (
    # The model.
    Unavailable(f.MODEL_PASS, [f.ONE_TIME], _NO_FURTHER_PASS),
    Unavailable(f.MODEL_AT_PARAMS, [f.RANDOM], "With random terms, the model offers fit alone."),
    # Absorbed effects have no covariance, and they belong to the estimate and to no other point.
    *(
        Unavailable(use, [f.ABSORBED], _NOT_IF_ABSORBED + _USE_DUMMIES)
        for use in (
            *(f.MODEL_PASS, f.MODEL_AT_PARAMS, f.PROFILE, f.SCORE_TEST, f.COMPARISON, f.AVERAGES),
            *(f.MARGINAL_EFFECTS, f.CALIBRATION, f.PREDICTION_ERRORS, f.STATSMODELS, f.INFLUENCE),
        )
    ),
    Rule(f.UPDATE, [f.ABSORBED], "New rows change the absorbed effects. Fit all rows anew."),
    # Standard errors.
    Unavailable(
        f.INFERENCE,
        [f.VOTE],
        "method='vote' gives no standard errors, p-values or tests: an estimate after selection "
        "has no valid distribution. Use method='modac' for inference.",
    ),
    Unavailable(
        f.INFERENCE,
        [f.SHRUNKEN],
        "fit_regularized gives no standard errors, p-values or tests: an estimate after selection "
        "has no valid distribution. Use fit for inference.",
    ),
    Unavailable(f.OTHER_COVARIANCE, [f.RANDOM], _NO_ROBUST_AFTERWARDS),
    Unavailable(f.OTHER_COVARIANCE, [f.RIDGE], _NO_ROBUST_AFTERWARDS, when=f.ONE_ROUND),
    Unavailable(f.OTHER_COVARIANCE, [f.FIRTH], "method='firth' has no robust covariance."),
    # Measures of fit.
    Unavailable(f.DEVIANCE, [f.RANDOM], _NOT_IF_RANDOM + _USE_LIKELIHOOD),
    Unavailable(f.NULL_MEANS, [f.RANDOM], _NOT_IF_RANDOM + "Fit the model without them."),
    Unavailable(f.FIT_HISTORY, [f.RANDOM], _NOT_IF_RANDOM + "See rounds and converged."),
    # Tests.
    Unavailable(
        f.LIKELIHOOD_RATIO,
        [f.OWN_SCALE],
        "{wanted} needs one dispersion, not scale='partition'. Use wald_test.",
    ),
    Unavailable(f.LIKELIHOOD_RATIO, [f.FIRTH], _NOT_IF_FIRTH + _USE_PROFILE),
    Unavailable(f.SCORE_TEST, [f.FIRTH], _NOT_IF_FIRTH + _USE_PROFILE),
    Unavailable(
        f.PROFILE,
        [f.EXTENDED, f.RANDOM, f.OWN_SCALE, f.CONSTRAINED],
        "Profile intervals are not offered with {other}. Use Wald's, which are the default.",
    ),
    Unavailable(f.REFITS, [f.RANDOM], _NOT_IF_RANDOM + _USE_LIKELIHOOD),
    Unavailable(f.REFITS, [f.CONSTRAINED], _NOT_IF_CONSTRAINED + "Use compare_lr_test."),
    Unavailable(f.SCORE_TEST, [f.RANDOM], _NOT_IF_RANDOM + "Use wald_test or compare_lr_test."),
    Unavailable(
        f.SCORE_TEST,
        [f.VARYING, f.OWN_SCALE],
        "The score test is not offered with varying terms or scale='partition'. Use wald_test.",
    ),
    Rule(
        f.PAIRWISE,
        [f.DROPPED_COLUMNS],
        "t_test_pairwise is not offered with drop_cols. Use t_test.",
    ),
    # Comparing the partitions.
    Unavailable(f.COMPARISON, [f.CONSTRAINED], _NOT_IF_CONSTRAINED + "Use the plain fit."),
    Unavailable(
        f.HETEROGENEITY,
        [f.RIDGE],
        "A ridge shrinks each density, which voids the test. Take more rounds.",
        when=f.ONE_ROUND,
    ),
    Unavailable(
        f.HETEROGENEITY,
        [f.RANDOM],
        "With an estimated alpha, heterogeneity is not offered with random effects. Use "
        "variance_test.",
        when=f.ESTIMATED_ALPHA,
    ),
    # Effects and predictions.
    Unavailable(f.MARGINAL_EFFECTS, [f.RANDOM], _NOT_IF_RANDOM + "Use marginal_effects."),
    Unavailable(
        f.MARGINAL_EFFECTS,
        [f.VARYING],
        "get_margeff is not offered with varying terms. Use marginal_effects.",
    ),
    Unavailable(f.PREDICTION, [f.CONTRASTS], "Results about H beta alone cannot predict."),
    Unavailable(
        f.PREDICTION,
        [f.ONLY_EXTERNAL],
        "Estimates made elsewhere bring no formula or link to predict by.",
    ),
    Unavailable(
        f.PREDICTION_ERRORS,
        [f.VARYING],
        "get_prediction is not offered with varying terms. Use predict.",
    ),
    Unavailable(
        f.AVERAGE_PREDICTION,
        [f.RANDOM],
        _NOT_IF_RANDOM + "For a typical partition's, pass random=False.",
    ),
    # What statsmodels computes on the rows.
    Unavailable(f.STATSMODELS, [f.RANDOM], _NOT_IF_RANDOM + "statsmodels' GLM has none."),
    Unavailable(f.STATSMODELS, [f.VARYING, f.OWN_SCALE], _NOT_IN_STATSMODELS),
    Unavailable(f.REFITTING_PLOTS, [f.CONSTRAINED], _NOT_IF_CONSTRAINED + "Use the plain fit."),
    Unavailable(f.REFITTING_PLOTS, [f.FIRTH], _NOT_IF_FIRTH + "Use the plain fit."),
    Unavailable(f.INFLUENCE, [f.RANDOM], _NOT_IF_RANDOM + "Fit without them."),
    Unavailable(f.INFLUENCE, [f.VARYING, f.OWN_SCALE], _NOT_IN_STATSMODELS),
    # Going on with more rows, or with another round.
    Rule(
        f.UPDATE,
        [f.CONTRASTS],
        "Results about H beta cannot be updated. Combine all the densities again.",
    ),
    Rule(
        f.UPDATE,
        [f.RANDOM, f.EXTERNAL],
        "Results with random effects, or with estimates made elsewhere, cannot be updated. Fit all "
        "rows anew, or combine all the densities again.",
    ),
    Rule(
        f.UPDATE,
        [f.CLUSTERS],
        "A cluster may span old and new rows, so clustered results cannot be updated.",
    ),
    Rule(
        f.UPDATE,
        [f.LEVERAGES],
        "New rows change the old rows' leverages, so use HC0 or HC1 to update.",
    ),
    Rule(
        f.UPDATE,
        [f.ESTIMATED_ALPHA],
        "An estimated alpha needs all rows. To update, fix it: fit with the family "
        "NegativeBinomial(alpha={alpha:.4g}), or Poisson for 0.",
    ),
    Rule(
        f.UPDATE,
        [f.CONSTRAINED, f.REGULARIZED],
        "A constrained or regularized fit cannot be updated. Fit all rows anew.",
    ),
    Rule(
        f.UPDATE,
        [f.FIRTH],
        "New rows change the old rows' leverages, and so Firth's penalty. Fit all rows anew.",
    ),
    Rule(
        f.NEXT_PLAN,
        [f.META],
        "method='meta' takes one round. For more, make a plan with method='modac'.",
    ),
)
