"""patsy's stateful transforms, learned from summaries that merge over partitions.

A transform's state is a dict of plain values. Splines turn it into explicit keyword arguments of
patsy's own functions, so the basis is patsy's: to the last bit, or at many points to rounding.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from modac.design.columns.distinct import LEAST_ROWS
from modac.design.columns.values import as_floats
from modac.design.expressions.freezing import freeze, thaw
from modac.design.functions.piecewise import piecewise_cubic
from modac.design.limits import MAX_COLUMNS
from modac.glm import Array
from modac.numerics.equal_rows import count_codes, equal_values

State = dict[str, Any]
MAX_KNOTS, MAX_DEGREE = 200, 10


@dataclass(frozen=True)
class Moments:
    """The count, mean and centred sum of squares of each column."""

    count: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, x: Array) -> "Moments":
        x = x.reshape(len(x), -1)
        x = x[np.isfinite(x).all(axis=1)]
        mean = x.sum(axis=0) / max(len(x), 1)
        return cls(len(x), mean, ((x - mean) ** 2).sum(axis=0))

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        gap, share = other.mean - self.mean, other.count / max(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return Moments(count, self.mean + gap * share, squares)


@dataclass(frozen=True)
class Distribution:
    """A column's distinct values, in order, with their counts; `exact` until it is thinned."""

    values: Array
    counts: Array
    exact: bool = True

    @classmethod
    def of(cls, x: Array) -> "Distribution":
        x = x.ravel() if (finite := np.isfinite(x)).all() else x[finite]
        if len(x) < LEAST_ROWS or (few := equal_values(x + 0.0, len(x) // 4)) is None:
            return cls(*np.unique(x, return_counts=True))
        order = np.argsort(x[few.first])
        return cls(x[few.first][order], count_codes(few.places, len(order))[order])

    def __add__(self, other: "Distribution") -> "Distribution":
        values = np.concatenate([self.values, other.values])
        order = np.argsort(values, kind="stable")  # which merges two sorted runs in one sweep
        values, counts = values[order], np.concatenate([self.counts, other.counts])[order]
        starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]][: len(values)])
        if len(starts) < len(values):
            values, counts = values[starts], np.add.reduceat(counts, starts)
        return Distribution(values, counts.astype(np.int64, copy=False), self.exact and other.exact)

    def thinned(self, limit: int) -> "Distribution":
        """At most about `limit` values: runs of neighbours become their middle one."""
        if len(self.values) <= limit:
            return self
        running = np.cumsum(self.counts)
        run = (running - self.counts) * (limit // 2) // running[-1]
        run[0], run[-1] = -1, limit
        starts = np.flatnonzero(np.diff(run, prepend=-2))
        middles = (starts + np.append(starts[1:], len(run))) // 2
        return Distribution(self.values[middles], np.add.reduceat(self.counts, starts), False)

    def quantiles(self, count: int) -> Array:
        """Equally spaced inner quantiles, as ``np.quantile`` gives them on the whole column."""
        running = np.cumsum(self.counts)
        rank = np.linspace(0, 1, count + 2)[1:-1] * (running[-1] - 1)
        below, above = (
            self.values[np.searchsorted(running, side(rank), side="right")]
            for side in (np.floor, np.ceil)
        )
        return below + (above - below) * (rank - np.floor(rank))


@dataclass(frozen=True)
class Calls:
    """The arguments of every call, for a user's transform, whose state cannot be merged."""

    calls: tuple[tuple[tuple[Any, ...], dict[str, Any]], ...]

    def __add__(self, other: "Calls") -> "Calls":
        return Calls(self.calls + other.calls)


@dataclass(frozen=True)
class Evidence:
    """What one piece tells a transform: its options, and a summary if the data are needed."""

    options: dict[str, Any]
    summary: Any

    def __add__(self, other: "Evidence") -> "Evidence":
        mine = self.summary
        return Evidence(self.options, None if mine is None else mine + other.summary)


class Transform:
    """A user's ``patsy.stateful_transform``, and the interface of the built-in ones."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def observe(self, *args: Any, **kwargs: Any) -> Evidence:
        return Evidence({}, Calls(((args, kwargs),)))

    def learn(self, options: dict[str, Any], summary: Any) -> State:
        learner = self.function.__patsy_stateful_transform__()
        for args, kwargs in summary.calls:
            learner.memorize_chunk(*args, **kwargs)
        learner.memorize_finish()
        return {"learner": freeze(learner)}

    def apply(self, state: State, *args: Any, **kwargs: Any) -> Any:
        return thaw(state["learner"]).transform(*args, **kwargs)

    def _bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        learner = getattr(self.function, "__patsy_stateful_transform__", None)
        bound = inspect.signature(learner().transform if learner else self.function).bind(
            *args, **kwargs
        )
        bound.apply_defaults()
        (_, x), *options = bound.arguments.items()
        return as_floats(x), dict(options)


class Standardize(Transform):
    """``center``, ``standardize`` and ``scale``."""

    def observe(self, *args: Any, **kwargs: Any) -> Evidence:
        x, options = self._bind(args, kwargs)
        return Evidence(options, Moments.of(x))

    def learn(self, options: dict[str, Any], summary: Moments) -> State:
        shift = summary.mean * options.get("center", True)
        scale = np.ones_like(shift)
        if options.get("rescale", False):
            scale = np.sqrt(summary.squares / max(summary.count - options["ddof"], 1))
            if (scale <= 1e-14 * np.abs(summary.mean)).any():
                raise ValueError("the column is constant, so it has no scale; remove the term")
        return {"shift": shift.tolist(), "scale": scale.tolist()}

    def apply(self, state: State, *args: Any, **kwargs: Any) -> Any:
        x = (self._bind(args, kwargs)[0] - state["shift"]) / state["scale"]
        return pd.Series(x) if x.ndim == 1 else x


class Spline(Transform):
    """``bs``, ``cr`` and ``cc``."""

    def observe(self, *args: Any, **kwargs: Any) -> Evidence:
        x, options = self._bind(args, kwargs)
        if options["df"] is None and options["knots"] is None:
            raise ValueError("give either df= or knots=")
        check_spline_size(options)
        given = all(options[key] is not None for key in ("knots", "lower_bound", "upper_bound"))
        needed = not given or _centred(options)
        return Evidence(options, Distribution.of(x) if needed else None)

    def learn(self, options: dict[str, Any], summary: Distribution) -> State:
        state = dict(options, df=None)
        if summary is not None and not len(summary.values):
            raise ValueError("the column has no values")
        for key, end in (("lower_bound", 0), ("upper_bound", -1)):
            state[key] = summary.values[end] if state[key] is None else state[key]
        if state["knots"] is None:
            state["knots"] = self._knots(options, state, summary)
        if _centred(options):
            basis = self._basis(summary.values, dict(state, constraints=None))
            state["constraints"] = np.dot(summary.counts / summary.counts.sum(), basis)[None]
        width = self.function(np.array([state["lower_bound"]], float), **state).shape[1]
        if options["df"] not in (None, width):
            raise ValueError(f"df={options['df']} does not agree with the {width} columns it has")
        return {key: np.asarray(value).tolist() for key, value in state.items()}

    def _knots(self, options: dict[str, Any], state: State, seen: Distribution) -> Array:
        if self.function is patsy.bs:
            count = options["df"] - options["degree"] - bool(options["include_intercept"])
        else:
            constraints = options["constraints"]
            held = 0 if constraints is None else len(np.atleast_2d(constraints))
            count = options["df"] - 2 + held + (self.function is patsy.cc)
            # Like mgcv, patsy spaces these knots over the distinct values within the bounds.
            inside = (seen.values >= state["lower_bound"]) & (seen.values <= state["upper_bound"])
            counts = np.ones_like(seen.counts) if seen.exact else seen.counts
            seen = Distribution(seen.values[inside], counts[inside])
        if count < 0:
            raise ValueError(
                f"df={options['df']} is too small; use {options['df'] - count} or more"
            )
        return seen.quantiles(count)

    def apply(self, state: State, *args: Any, **kwargs: Any) -> Any:
        x = self._bind(args, kwargs)[0].ravel()
        low, high = state["lower_bound"], state["upper_bound"]
        outside = np.isfinite(x) & ((x < low) | (x > high))
        if self.function is patsy.bs and outside.any():
            raise ValueError(
                f"{x[outside][0]:g} lies outside the spline's range, {low:g} to {high:g}; widen "
                "lower_bound= and upper_bound=, or use cr(), which extrapolates"
            )
        if (finite := np.isfinite(x)).all():
            return self._basis(x, state)
        # Missing and infinite values pass through, to be dropped or refused with all others.
        return np.where(finite[:, None], self._basis(np.where(finite, x, low), state), x[:, None])

    def _basis(self, x: Array, state: State) -> Array:
        knots = np.r_[state["lower_bound"], state["knots"], state["upper_bound"]].astype(float)
        gaps = np.diff(np.unique(knots))
        is_plain = (
            state.get("degree", 3) <= 3 and len(gaps) and gaps.min() > 1e-9 * abs(knots).max()
        )
        if len(x) < 4 * LEAST_ROWS or not is_plain:
            return self.function(x, **state)
        return piecewise_cubic(lambda points: self.function(points, **state), knots, x)


class Tensor(Transform):
    """``te``."""

    def observe(self, *args: Any, **kwargs: Any) -> Evidence:
        _check_width(math.prod(math.prod(np.shape(basis)[1:]) for basis in args))
        product = patsy.te(*map(as_floats, args))
        return Evidence(kwargs, Moments.of(product) if _centred(kwargs) else None)

    def learn(self, options: dict[str, Any], summary: Moments) -> State:
        constraints = summary.mean[None] if _centred(options) else options.get("constraints")
        return {"constraints": np.asarray(constraints).tolist()}

    def apply(self, state: State, *args: Any, **kwargs: Any) -> Any:
        return patsy.te(*map(as_floats, args), **state)


def check_spline_size(options: dict[str, Any]) -> None:
    """Refuse a spline beyond the limit of columns, before any of its basis is built."""
    knots = 0 if options["knots"] is None else np.size(options["knots"])
    _check_width(max(options["df"] or 0, knots + options.get("degree", 0)))


def _check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"it has {columns:,} columns, and the limit is {MAX_COLUMNS:,}; use a lower df="
        )


def _centred(options: dict[str, Any]) -> bool:
    return isinstance(options.get("constraints"), str) and options["constraints"] == "center"


_BUILT_IN: dict[Any, Callable[[Any], Transform]] = {
    patsy.center: Standardize,
    patsy.standardize: Standardize,
    patsy.bs: Spline,
    patsy.cr: Spline,
    patsy.cc: Spline,
    patsy.te: Tensor,
}


def patsy_transform(function: Any) -> Transform | None:
    """How to learn `function`, or None if it has no state."""
    if not hasattr(function, "__patsy_stateful_transform__"):
        return None
    return _BUILT_IN.get(function, Transform)(function)
