"""The arguments of a fit, each checked alone. `fitting.compatibility` says which go together."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from modac.errors import OptionError, listing
from modac.glm import Loss
from modac.glm.sandwich import Robust
from modac.lasso import Penalty
from modac.method.arguments import flag, one_of, real_number, whole_number, word_or_number
from modac.method.defaults import DEFAULTS

METHODS = ("modac", "meta", "vote", "mle", "firth")
# statsmodels' names of methods, which all mean the pooled MLE.
OPTIMISERS = (
    "irls",
    "newton",
    "nm",
    "bfgs",
    "lbfgs",
    "powell",
    "cg",
    "ncg",
    "basinhopping",
    "minimize",
)
COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")


@dataclass(frozen=True)
class Options:
    """What decides a fit's numbers. See `DistributedGLM.fit`; `rounds` is None for "auto"."""

    method: str
    rounds: int | None
    alpha: float | str
    L1_wt: float
    adaptive: bool
    ridge: float
    scale: float | str | None
    votes: float | None
    unshrink: bool
    cov_type: str
    use_correction: bool
    bread: str
    curvature: bool
    min_group: int
    use_t: bool
    seed: int
    df_correction: bool = True

    @property
    def own_scale(self) -> bool:
        """Whether each partition has a dispersion of its own, as in the paper."""
        return self.scale == "partition"

    @property
    def robust(self) -> Robust | None:
        """The sandwich that `cov_type` asks for, if any."""
        if self.cov_type == "nonrobust":
            return None
        power = {"HC2": 1, "HC3": 2}.get(self.cov_type, 0)
        return Robust(
            clustered=self.cov_type == "cluster", observed=self.bread == "observed", power=power
        )

    @property
    def is_firth(self) -> bool:
        """Whether the likelihood has Firth's penalty."""
        return self.method == "firth"

    @property
    def selects(self) -> bool:
        """Whether the estimate comes from a selection of columns, and so has no distribution."""
        return self.method in ("vote", "elastic_net")

    @property
    def tunes_lasso(self) -> bool:
        """Whether any of the lasso's arguments was given."""
        return any(getattr(self, name) != DEFAULTS[name] for name in ("alpha", "L1_wt", "adaptive"))

    @property
    def has_own_pilots(self) -> bool:
        """Whether some option asks for each partition's own first fit."""
        return bool(self.tunes_lasso or self.ridge or self.curvature or self.own_scale)

    @property
    def _pilot_matters(self) -> bool:
        """Whether the result depends on the pilots. Further rounds forget them."""
        return self.rounds == 1 or self.own_scale

    def fits_lasso(self, loss: Loss) -> bool:
        """Whether a partition's pilot is its lasso."""
        if self.method == "meta":
            return False
        if self._pilot_matters or self.tunes_lasso:
            return True
        # A Gaussian density is the same for every pilot.
        return not (self.method == "mle" or loss.quadratic)

    @property
    def penalty(self) -> Penalty:
        """The lasso's penalty. Cross-validation is worth its time only where the pilot matters."""
        automatic = "cv" if self._pilot_matters else "rule"
        alpha: Any = automatic if self.alpha == "auto" else self.alpha
        return Penalty(alpha, self.L1_wt, self.adaptive, self.seed)


def check_options(arguments: Mapping[str, Any], repeatable: bool = True) -> Options:
    """Check the value of each argument of a fit. `repeatable` rows can be read more than once."""
    given = SimpleNamespace(**{**DEFAULTS, **arguments})
    method = "mle" if str(given.method).lower() in OPTIMISERS else given.method
    method = one_of("method", method, METHODS, " or an optimiser of statsmodels")
    return Options(
        method=method,
        rounds=_rounds(given.rounds, method, repeatable),
        alpha=word_or_number("alpha", given.alpha, ("auto", "cv")),
        L1_wt=real_number("L1_wt", given.L1_wt, high=1),
        adaptive=flag("adaptive", given.adaptive),
        ridge=real_number("ridge", given.ridge),
        scale=_scale(given.scale),
        votes=None if given.votes is None else real_number("votes", given.votes),
        unshrink=flag("unshrink", given.unshrink),
        curvature=flag("curvature", given.curvature),
        min_group=whole_number("min_group", given.min_group, "a whole number, 3 or more", 3),
        use_t=given.use_t is not None and flag("use_t", given.use_t),
        seed=whole_number("seed", given.seed, "a whole number, 0 or more", 0),
        **_covariance(given.cov_type, given.cov_kwds),
    )


def _rounds(rounds: Any, method: str, repeatable: bool) -> int | None:
    """The number of rounds to take, or None for as many as convergence needs."""
    if not (isinstance(rounds, str) and rounds == "auto"):
        return whole_number("rounds", rounds, "'auto' or a whole number, 1 or more", 1)
    return 1 if method in ("meta", "vote") or not repeatable else None


def _scale(scale: Any) -> float | str | None:
    if scale is None:
        return None
    checked = word_or_number("scale", scale, ("partition", "X2", "dev"))
    if checked == 0:
        raise OptionError("scale must be positive.")
    return checked


def _covariance(cov_type: Any, cov_kwds: Any) -> dict[str, Any]:
    """The fields of `Options` that `cov_type` and `cov_kwds` set."""
    if str(cov_type).lower().startswith(("hac", "nw-")):
        raise OptionError(
            f"cov_type={cov_type!r} needs an order of the rows, which partitions do not have. "
            "Use cov_type='cluster', with each series or each period as a cluster."
        )
    if str(cov_type).lower() == "eim":  # statsmodels' name for the expected information
        cov_type = "nonrobust"
    cov_type = one_of("cov_type", cov_type, COV_TYPES)
    if not isinstance(cov_kwds, Mapping | None):
        raise OptionError("cov_kwds must be a dict, such as {'groups': 'hospital'}.")
    given = dict(cov_kwds or {})
    by_cluster = ["groups", "use_correction", "df_correction", "bread"]
    allowed = {"nonrobust": [], "cluster": by_cluster}.get(cov_type, ["bread"])
    if extra := [key for key in given if key not in allowed]:
        takes = f"takes {listing(allowed)}" if allowed else "takes none"
        raise OptionError(f"cov_kwds has {listing(extra)}, but cov_type={cov_type!r} {takes}.")
    if cov_type == "cluster" and given.get("groups") is None:
        raise OptionError("cov_type='cluster' needs cov_kwds={'groups': <column>}.")
    return {
        "cov_type": cov_type,
        "use_correction": flag("use_correction", given.get("use_correction", True)),
        "df_correction": given.get("df_correction") is None
        or flag("df_correction", given["df_correction"]),
        "bread": one_of("bread", given.get("bread", "observed"), ("observed", "expected")),
    }


DEFAULT_OPTIONS = check_options({})
