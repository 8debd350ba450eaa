"""The arguments of a fit, checked once. One that cannot apply is refused, never ignored."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from modac.core.loss import Loss
from modac.core.sandwich import Robust
from modac.curvature.sketch import MIN_GROUP
from modac.design.rowcheck import ROLES
from modac.errors import OptionError, listing
from modac.lasso import Penalty

METHODS = ("modac", "meta", "vote", "mle")
COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster")


@dataclass(frozen=True)
class Options:
    """What decides a fit's numbers. See `DistributedGLM.fit`; `rounds` is None for "auto"."""

    method: str = "modac"
    rounds: int | None = None
    alpha: float | str = "auto"
    L1_wt: float = 1.0
    adaptive: bool = False
    ridge: float = 0.0
    scale: float | str | None = None
    votes: float | None = None
    cov_type: str = "nonrobust"
    use_correction: bool = True
    bread: str = "observed"
    curvature: bool = False
    min_group: int = MIN_GROUP
    use_t: bool = False
    seed: int = 0

    @property
    def own_scale(self) -> bool:
        return self.scale == "partition"

    @property
    def robust(self) -> Robust | None:
        if self.cov_type == "nonrobust":
            return None
        return Robust(self.cov_type == "cluster", self.bread == "observed")

    @property
    def tunes_lasso(self) -> bool:
        return (self.alpha, self.L1_wt, self.adaptive) != ("auto", 1, False)

    def pilot(self, loss: Loss) -> Penalty | Literal["mle", "null"]:
        """The first round's pilot."""
        if self.method == "meta":
            return "mle"
        matters = self.rounds == 1 or self.own_scale
        # A Gaussian density is the same for every pilot.
        if not matters and not self.tunes_lasso and (self.method == "mle" or loss.quadratic):
            return "null"
        alpha: Any = ("cv" if matters else "rule") if self.alpha == "auto" else self.alpha
        return Penalty(alpha, self.L1_wt, self.adaptive, self.seed)


def check_options(
    *,
    loss: Loss,
    repeatable: bool,
    method: Any = "modac",
    rounds: Any = "auto",
    alpha: Any = "auto",
    L1_wt: Any = 1.0,
    adaptive: Any = False,
    ridge: Any = 0.0,
    scale: Any = None,
    votes: Any = None,
    cov_type: Any = "nonrobust",
    cov_kwds: Any = None,
    curvature: Any = False,
    min_group: Any = MIN_GROUP,
    use_t: Any = False,
    seed: Any = 0,
) -> Options:
    """Check each argument, and that they go together and suit the data."""
    method = _choice("method", method, METHODS)
    options = Options(
        method=method,
        rounds=_rounds(rounds, method, repeatable),
        alpha=_word_or_number("alpha", alpha, ("auto", "cv")),
        L1_wt=_number("L1_wt", L1_wt, high=1),
        adaptive=flag("adaptive", adaptive),
        ridge=_number("ridge", ridge),
        scale=None
        if scale is None
        else _word_or_number("scale", scale, ("partition", "X2", "dev")),
        votes=None if votes is None else _number("votes", votes),
        curvature=flag("curvature", curvature),
        min_group=_whole("min_group", min_group, "a whole number, 3 or more", 3),
        use_t=use_t is not None and flag("use_t", use_t),
        seed=_whole("seed", seed, "a whole number, 0 or more", 0),
        **_covariance(cov_type, cov_kwds),
    )
    _check_together(options, loss, repeatable)
    return options


def _check_together(options: Options, loss: Loss, repeatable: bool) -> None:
    method = options.method
    clashes = [
        (
            options.curvature and loss.kind is None,
            "curvature=True is for logistic and Poisson models with their canonical links. For "
            "this one, take more rounds.",
        ),
        (
            options.curvature and (method != "modac" or options.ridge > 0),
            "curvature=True corrects method='modac', without a ridge.",
        ),
        (
            options.min_group != MIN_GROUP and not options.curvature,
            "min_group applies only with curvature=True.",
        ),
        (options.scale == 0, "scale must be positive."),
        (options.votes is not None and method != "vote", "votes applies only to method='vote'."),
        (
            options.tunes_lasso and method in ("meta", "mle"),
            f"alpha, L1_wt and adaptive tune the lasso, and method={method!r} fits none.",
        ),
        (
            options.ridge > 0 and method in ("vote", "mle"),
            f"ridge steadies the bias correction, and method={method!r} makes none.",
        ),
        (
            options.own_scale and method == "mle",
            "method='mle' has one dispersion for all rows; scale='partition' needs 'modac' or "
            "'meta'.",
        ),
        (
            method == "vote" and (options.robust is not None or options.use_t),
            "method='vote' gives no inference, so cov_type and use_t do not apply.",
        ),
        (
            method == "vote" and options.L1_wt == 0,
            "With L1_wt=0 every partition votes for every column. Use L1_wt above 0.",
        ),
        (
            options.cov_type == "cluster" and not repeatable,
            f"cov_type='cluster' needs a pass at the combined estimate. {_ONCE}",
        ),
        (
            options.robust is not None and options.ridge > 0 and options.rounds == 1,
            "A sandwich does not describe a one-round fit with ridge. Drop ridge, or allow more "
            "rounds.",
        ),
    ]
    for clash, message in clashes:
        if clash:
            raise OptionError(message)


_ONCE = "A one-time iterator can be read only once: pass a function that returns it instead."


def _rounds(rounds: Any, method: str, repeatable: bool) -> int | None:
    auto = isinstance(rounds, str) and rounds == "auto"
    count = None if auto else _whole("rounds", rounds, "'auto' or a whole number, 1 or more", 1)
    if method in ("meta", "vote"):
        if count not in (None, 1):
            raise OptionError(f"method={method!r} takes one round. For more, use method='modac'.")
        return 1
    if method == "mle" and not auto:
        raise OptionError("method='mle' runs until it converges. To set rounds, use 'modac'.")
    if repeatable:
        return count
    if method == "mle" or count not in (None, 1):
        asked = "method='mle'" if method == "mle" else f"rounds={count}"
        raise OptionError(f"{asked} needs several passes over the data. {_ONCE}")
    return 1


def _covariance(cov_type: Any, cov_kwds: Any) -> dict[str, Any]:
    cov_type = _choice("cov_type", cov_type, COV_TYPES)
    if not isinstance(cov_kwds, Mapping | None):
        raise OptionError("cov_kwds must be a dict, such as {'groups': 'hospital'}.")
    given = dict(cov_kwds or {})
    allowed = {"nonrobust": [], "cluster": ["groups", "use_correction", "bread"]}.get(
        cov_type, ["bread"]
    )
    if extra := [key for key in given if key not in allowed]:
        takes = f"takes {listing(allowed)}" if allowed else "takes none"
        raise OptionError(f"cov_kwds has {listing(extra)}, but cov_type={cov_type!r} {takes}.")
    if cov_type == "cluster" and given.get("groups") is None:
        raise OptionError("cov_type='cluster' needs cov_kwds={'groups': <column>}.")
    return {
        "cov_type": cov_type,
        "use_correction": flag("use_correction", given.get("use_correction", True)),
        "bread": _choice("bread", given.get("bread", "observed"), ("observed", "expected")),
    }


def thread_count(n_jobs: Any) -> int:
    """The number of threads, with -1 for all usable cores, -2 for all but one, and so on."""
    wanted = "a number of threads, or -1 for all cores"
    if _whole("n_jobs", n_jobs, wanted, -(2**31)) == 0:
        raise OptionError(f"n_jobs must be {wanted}, not 0.")
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(n_jobs) if n_jobs > 0 else max((usable or 1) + 1 + int(n_jobs), 1)


def _choice(name: str, value: Any, choices: tuple[str, ...], besides: str = "") -> str:
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise OptionError(f"{name} must be one of {listing(choices)}{besides}, not {value!r}.")


def _word_or_number(name: str, value: Any, words: tuple[str, ...]) -> float | str:
    if isinstance(value, numbers.Real):
        return _number(name, value)
    return _choice(name, value, words, " or a number")


def _number(name: str, value: Any, high: float = np.inf) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 <= value <= high and np.isfinite(value)):
        wanted = "0 or more" if high == np.inf else f"from 0 to {high}"
        raise OptionError(f"{name} must be a number, {wanted}, not {value!r}.")
    return float(value)


def _whole(name: str, value: Any, wanted: str, low: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < low:
        raise OptionError(f"{name} must be {wanted}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_level(alpha: Any) -> float:
    """A significance level."""
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise OptionError(f"alpha must lie between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return float(alpha)


def check_roles(family: Any, missing: str, *values: Any) -> dict[str, Any]:
    """Check the arguments that every way to build a model shares, and give the roles in use."""
    if missing not in ("drop", "raise"):
        raise OptionError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    roles = {role: value for role, value in zip(ROLES, values, strict=True) if value is not None}
    if "exposure" in roles and not Loss(family).log_link:
        raise OptionError("exposure needs the log link. With another link, use offset.")
    return roles
