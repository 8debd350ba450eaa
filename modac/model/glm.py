"""The model that users build: it checks their arguments and hands the work on."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family

from modac.density import ConfidenceDensity
from modac.design.encoding.checks import check_missing, check_roles
from modac.design.formula.conditions import condition
from modac.design.spec import Spec
from modac.errors import OptionError
from modac.fitting import fit as fitting
from modac.fitting.compatibility import features
from modac.fitting.mixed.fit import fit_mixed
from modac.glm.families import as_family, make_family, parameters_to_estimate
from modac.method.arguments import flag
from modac.method.combination import combine_densities
from modac.method.defaults import DEFAULTS
from modac.method.dispersion import common_phi
from modac.model.problem import formula_namespace
from modac.model.restricted import RestrictedFitMethods
from modac.model.solver_options import following_solver_options
from modac.results import DistributedGLMResultsWrapper
from modac.results.family.fitted_model import ByRow
from modac.sources.base import Source
from modac.sources.execution import Execution
from modac.sources.memory.arrays import open_arrays
from modac.sources.memory.subset import take_subset
from modac.sources.opening import open_formula

# A statsmodels family, its class, or its name. None is the Gaussian.
FamilyLike: TypeAlias = Family | type[Family] | str | None

# With more absorbed factors, the degrees of freedom could be far too few.
_MOST_ABSORBED = 3


def _as_family(family: FamilyLike) -> Family:
    """Give the family as an object. An alpha that is to be estimated is NaN until then."""
    if parameters_to_estimate(family):
        return make_family("negative_binomial", parameter=math.nan)
    return as_family(family)


def _as_names(columns: str | Iterable[str] | None) -> tuple[str, ...]:
    if columns is None:
        return ()
    return (columns,) if isinstance(columns, str) else tuple(columns)


def _absorbed(absorb: str | Iterable[str] | None) -> tuple[str, ...]:
    names = _as_names(absorb if absorb is None or isinstance(absorb, Iterable) else [absorb])
    are_names = all(isinstance(name, str) for name in names)
    if not are_names or len(set(names)) < len(names) or len(names) > _MOST_ABSORBED:
        raise OptionError(
            f"absorb takes the names of up to {_MOST_ABSORBED} different columns. Put any further "
            "factors into the formula. For an interaction, first join its columns into one."
        )
    return names


class DistributedGLM(RestrictedFitMethods):
    """A generalized linear model for data that lie in partitions.

    This constructor takes arrays; most users want `from_formula`.

    Parameters
    ----------
    endog : array_like
        The response. For the binomial family also booleans, two-level text, or two columns of
        successes and failures.
    exog : array_like
        The design matrix. As in statsmodels, no constant is added. It is not copied, so leave it
        unchanged while the model and its results are in use.
    family : statsmodels family or str, optional
        With any link that it allows. Gaussian by default. ``"negative_binomial"`` estimates alpha.
    partitions : int or array_like, optional
        A number of partitions for a seeded random split, or one label for each row. By default
        the number follows from the size of the data.
    offset, exposure : array_like, optional
        Added to the linear predictor, `exposure` as its logarithm, which needs the log link.
    freq_weights, var_weights : array_like, optional
        How many observations a row stands for, and how many were averaged into it.
    missing : {"drop", "raise", "none"}
        What to do with a row that lacks any value that the model uses. ``"none"`` raises too.
    hasconst : bool, optional
        Sets `k_constant`. As in statsmodels, it changes no estimate.
    labelled : bool
        If False, results are plain arrays, as statsmodels' are for arrays.

    Attributes
    ----------
    family : statsmodels family
    endog_names : str
    exog_names : list of str

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.randhie.load_pandas()
    >>> model = DistributedGLM(data.endog, sm.add_constant(data.exog), "poisson", partitions=10)
    >>> round(float(model.fit().params["physlm"]), 4)
    0.2717
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        family: FamilyLike = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        var_weights: ArrayLike | None = None,
        missing: str = "drop",
        *,
        partitions: int | ArrayLike | None = None,
        hasconst: bool | None = None,
        labelled: bool = True,
    ) -> None:
        chosen = _as_family(family)
        roles = check_roles(chosen, offset, exposure, freq_weights, var_weights)
        spec, source = open_arrays(endog, exog, chosen, partitions, roles, check_missing(missing))
        self._set_up(spec, source, family, hasconst, labelled)

    def _set_up(
        self, spec: Spec, source: Source, family: FamilyLike, hasconst: bool | None, labelled: bool
    ) -> None:
        """Finish either constructor, once the data are open. `family` is as the user gave it."""
        spec = replace(
            spec,
            family_parameters=parameters_to_estimate(family),
            labelled=flag("labelled", labelled),
        )
        super().__init__(spec, source)
        if hasconst is not None:
            self.k_constant = self.data.k_constant = int(flag("hasconst", hasconst))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: FamilyLike = None,
        *,
        partitions: int | ByRow = None,
        offset: ByRow = None,
        exposure: ByRow = None,
        freq_weights: ByRow = None,
        var_weights: ByRow = None,
        missing: str = "drop",
        file_options: Mapping[str, Any] | None = None,
        eval_env: int | Mapping[str, Any] = 0,
        subset: str | ArrayLike | None = None,
        drop_cols: Iterable[str] | None = None,
        hasconst: bool | None = None,
        labelled: bool = True,
        absorb: str | Iterable[str] | None = None,
    ) -> "DistributedGLM":
        """Build a model from an R-style formula, with one design for all partitions.

        Parameters
        ----------
        formula : str
            In patsy's language, with R's ``offset``, ``factor``, ``relevel``, ``cbind``, ``poly``,
            ``ns`` and ``.``. Every variable must be a column of `data`. lme4's ``(1 + x | site)``
            adds random effects, and makes the values of ``site`` the partitions.
        data
            A pandas, Polars or Arrow table; a list or dict of them; a function that returns an
            iterator of them; a one-time iterator; a path, glob, folder or list of paths; an
            Arrow dataset; a DuckDB relation; a Dask or a Spark DataFrame.
        family, missing, hasconst, labelled
            See `DistributedGLM`.
        partitions : int, str or array_like, optional
            A number of partitions for a seeded random split, a column, or one label for each
            row. By default the data's own pieces, or a number that follows from their size.
        offset, exposure, freq_weights, var_weights : str or array_like, optional
            A column, or for data in memory an array. See `DistributedGLM`.
        file_options : dict, optional
            For files that are ambiguous: ``"encoding"``, ``"delimiter"``, ``"decimal"``,
            ``"na_values"`` (further words for missing), ``"types"`` (a dict from columns to
            ``"number"`` or ``"text"``), ``"sheet"`` and ``"skip_rows"`` (rows after the header).
        eval_env : int or dict
            Where the formula's functions and constants are looked up: in a dict, or this many
            frames above the caller.
        subset : str or array_like, optional
            The rows to use: a condition on the columns, such as ``"age >= 65 & sex == 'f'"``; or,
            for one table in memory, a mask or labels of its index. Levels and knots are learned
            from those rows. A row for which the condition lacks a value counts as incomplete.
        drop_cols : list of str, optional
            Columns of the design to leave out, such as ``["Intercept"]``.
        absorb : str or list of str, optional
            Up to three columns whose levels get fixed effects but no coefficients, such as firms
            and years. They take the intercept's place, and may have a million levels. See
            ``results.fixed_effects``.

        Returns
        -------
        DistributedGLM

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> data = sm.datasets.fair.load_pandas().data
        >>> model = DistributedGLM.from_formula(
        ...     "I(affairs > 0) ~ age + C(children > 0)", data, "binomial", partitions="occupation"
        ... )
        >>> model.exog_names
        ['Intercept', 'C(children > 0)[T.True]', 'age']
        """
        chosen = _as_family(family)
        missing = check_missing(missing)
        roles = check_roles(chosen, offset, exposure, freq_weights, var_weights)
        as_text = condition(subset) if isinstance(subset, str) else None
        if subset is not None and as_text is None:
            data, roles = take_subset(data, subset, {**roles, "partitions": partitions})
            partitions = roles.pop("partitions")
        spec, source = open_formula(
            formula,
            data,
            formula_namespace(eval_env),
            chosen,
            partitions,
            roles,
            missing,
            file_options,
            Execution.of(),
            _as_names(drop_cols),
            as_text,
            _absorbed(absorb),
        )
        model = cls.__new__(cls)  # `__init__` takes arrays
        model._set_up(spec, source, family, hasconst, labelled)
        return model

    def fit(
        self,
        start_params: ArrayLike | None = None,
        maxiter: int | None = None,
        method: str = DEFAULTS["method"],
        tol: float | None = None,
        *,
        atol: float | None = None,
        rtol: float | None = None,
        tol_criterion: str | None = None,
        rounds: int | str = DEFAULTS["rounds"],
        alpha: float | str = DEFAULTS["alpha"],
        L1_wt: float = DEFAULTS["L1_wt"],
        adaptive: bool = DEFAULTS["adaptive"],
        ridge: float = DEFAULTS["ridge"],
        scale: float | str | None = DEFAULTS["scale"],
        varying: str | Iterable[str] | None = None,
        random: str | Iterable[str] | None = None,
        reml: bool | None = None,
        nodes: int | None = None,
        votes: float | None = DEFAULTS["votes"],
        unshrink: bool = DEFAULTS["unshrink"],
        cov_type: str = DEFAULTS["cov_type"],
        cov_kwds: Mapping[str, Any] | None = DEFAULTS["cov_kwds"],
        use_t: bool = DEFAULTS["use_t"],
        curvature: bool = DEFAULTS["curvature"],
        min_group: int = DEFAULTS["min_group"],
        sample_rows: int = DEFAULTS["sample_rows"],
        n_jobs: int = -1,
        seed: int = DEFAULTS["seed"],
        progress: bool | None = None,
        **idle: Any,
    ) -> DistributedGLMResultsWrapper:
        """Fit the model. The model itself stays as it was.

        Parameters
        ----------
        start_params : array_like, optional
            Where Newton's steps begin, in place of the paper's round.
        maxiter : int, optional
            The most steps to take. 0 evaluates the model at `start_params`.
        method : {"modac", "meta", "vote", "mle", "firth"}
            Combine bias-corrected lassos, or the partitions' own MLEs (Remark 3); take a majority
            vote of the lassos, which gives no inference (Remark 4); or find the pooled MLE.
            statsmodels' ``"IRLS"``, ``"newton"``, ``"bfgs"`` and so on all mean ``"mle"``. As
            there, all but IRLS take standard errors from the observed information.
            ``"firth"`` penalises a binomial or Poisson likelihood by Jeffreys' prior, for rare
            events. Its estimates are finite even under separation.
        tol, atol, rtol, tol_criterion : optional
            As in statsmodels: go on until the ``"deviance"`` or the ``"params"`` change by no more
            than this. A loose tolerance never stops the fit short of 0.001 standard errors.
        rounds : "auto" or int
            1 is the paper's estimator. Each further round is a Newton step on all the data.
            ``"auto"`` goes on until the estimates are within 0.001 standard errors of the pooled
            MLE; on a one-time iterator it takes one round, which a sample of rows corrects.
        alpha : "auto", "cv" or float
            The lasso's lambda, on glmnet's scale. ``"cv"`` is 10-fold cross-validation in each
            partition. ``"auto"`` is ``"cv"`` if the first round is the last, and otherwise a
            cheap value of order ``sqrt(log p / n)``.
        L1_wt : float
            The elastic net's share of L1 penalty, from 0 to 1.
        adaptive : bool
            Use the adaptive lasso (Remark 1), weighted by a first lasso.
        ridge : float
            The tau of Remark 2, added to the diagonal of each partition's mean information in the
            first round.
        scale : None, "X2", "dev", "partition" or float
            The dispersion. None is 1 for the binomial, Poisson and negative binomial families, and
            otherwise ``"X2"``, the pooled Pearson estimate. ``"dev"`` uses the deviance.
            ``"partition"`` gives each partition the paper's own phi_k.
        varying : str or list of str, optional
            Terms that each partition keeps for itself, such as ``["Intercept"]``.
        random : str or list of str, optional
            Terms whose coefficients vary at random between the partitions, with any covariance:
            ``["Intercept", "x"]`` is lme4's ``(1 + x | partition)``.
        reml : bool, optional
            For a linear mixed model, False takes maximum likelihood in place of REML.
        nodes : int, optional
            For other mixed models, the nodes of the adaptive quadrature, as lme4's ``nAGQ``. One
            random column has 25 by default. Several have 1, which is Laplace's approximation.
        votes : float, optional
            For ``"vote"``: keep the columns that more than this many partitions chose. By default,
            more than half.
        unshrink : bool
            For ``"vote"``: let each lasso's estimates of the other columns count towards those
            that are kept. With correlated columns this undoes most of the shrinkage, and it
            reproduces the paper's Table 1. The default is Remark 4 as printed.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}
            The covariance. A robust one costs one more pass.
        cov_kwds : dict, optional
            ``"groups"``: the clusters' column, or for data in memory an array; or a list of two.
            ``"use_correction"``: apply the small-sample factor for clusters (True).
            ``"df_correction"``: let the clusters set the degrees of freedom of t tests (True).
            ``"bread"``: ``"observed"`` as in statsmodels, or ``"expected"`` as in R.
        use_t : bool
            Use t and F distributions in place of the normal and chi-squared.
        curvature : bool
            Correct the first round by a sketch of each partition's columns, which brings it much
            closer to the pooled MLE. For logistic and Poisson models; a linear one needs none.
        min_group : int
            The fewest rows in a group of that sketch.
        sample_rows : int
            With ``rounds="auto"``, about how many rows may reach the driver, where they spare
            some passes. 0 forbids that. The results never hold them.
        n_jobs : int
            Threads on this machine; -1 is one for each core. It never changes a result.
        seed : int
            Seeds the random split and the cross-validation folds.
        progress : bool, optional
            Show a progress bar. By default only for long work, on a terminal or in a notebook.
        **idle
            What only steers statsmodels' solvers or printing, such as `disp`, has no effect.
            ``warn_convergence=False`` silences the ConvergenceWarning.

        Returns
        -------
        DistributedGLMResults

        Warns
        -----
        AliasWarning, SeparationWarning, ConvergenceWarning, PrecisionWarning
            Each names the terms or partitions concerned.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> model = modac.DistributedGLM.from_formula("y ~ .", data, "binomial", partitions=4)
        >>> model.fit().params.round(2).to_dict()
        {'Intercept': -0.07, 'x1': 0.1, 'x2': 0.3, 'x3': 0.2}
        >>> model.fit(rounds=1).converged
        False
        """
        problem = self._problem(locals())  # at this point, `locals()` holds just the arguments
        with following_solver_options(idle):
            estimate = fit_mixed(problem) if problem.spec.random else fitting.fit(problem)
        return self._results_of(estimate, problem)

    def confidence_densities(
        self,
        *,
        method: str = DEFAULTS["method"],
        alpha: float | str = DEFAULTS["alpha"],
        L1_wt: float = DEFAULTS["L1_wt"],
        adaptive: bool = DEFAULTS["adaptive"],
        ridge: float = DEFAULTS["ridge"],
        scale: float | str | None = DEFAULTS["scale"],
        varying: str | Iterable[str] | None = None,
        curvature: bool = DEFAULTS["curvature"],
        min_group: int = DEFAULTS["min_group"],
        n_jobs: int = -1,
        seed: int = DEFAULTS["seed"],
        progress: bool | None = None,
    ) -> list[ConfidenceDensity]:
        """Take the paper's step one, in one pass. `combine` takes step two.

        Parameters
        ----------
        method : {"modac", "meta"}
            Correct each partition's lasso, or take its MLE.
        alpha, L1_wt, adaptive, ridge, scale, varying, curvature, min_group, n_jobs, seed, progress
            As for `fit`.

        Returns
        -------
        list of ConfidenceDensity
            One for each partition, empty ones too.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> model = modac.DistributedGLM.from_formula("y ~ .", data, "binomial", partitions=4)
        >>> [density.nobs for density in model.confidence_densities()]
        [500, 500, 500, 500]
        """
        problem = self._problem({**locals(), "rounds": 1}, features.DENSITIES)
        spec, options = problem.spec, problem.options
        first_round = problem.in_order(problem.reduce(problem.first_round(keep=True), "densities"))
        combined, solution = combine_densities([first_round])
        phi = common_phi(spec.loss, options, combined, solution, first=True)
        assert first_round.densities is not None
        spec = replace(spec, subset=None)  # densities of different subsets can be combined
        return [ConfidenceDensity(spec, options, density, phi) for density in first_round.densities]
