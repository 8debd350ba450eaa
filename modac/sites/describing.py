"""At a site: the description of its variables, and the groups behind a calibration plot."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from modac.design.design import Design
from modac.glm import Array, Loss, Partition
from modac.inference.prediction.calibration import calibration_sums
from modac.method.description import Variable
from modac.sites.chosen import ChosenRows
from modac.sites.disclosure import Checks, numeric_columns

_GROUPS, _GROUP_ROWS = 40, 10


@dataclass
class _Tally:
    """A column's moments, and the `depth` smallest and largest of its values.

    `ends` has one row for each of those: the value, its rows, and the observations that they count.
    """

    depth: int
    rows: int = 0
    size: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    ends: Array = field(default_factory=lambda: np.zeros((0, 3)))

    def add(self, x: Array, counts: Array) -> None:
        is_used = np.isfinite(x) & (counts > 0)
        x, counts = x[is_used], counts[is_used]
        if not len(x):
            return
        size, mean = counts.sum(), np.average(x, weights=counts)
        shift, share = mean - self.mean, size / (size + self.size)
        self.squares += counts @ (x - mean) ** 2 + shift**2 * share * self.size
        self.rows, self.size = self.rows + len(x), self.size + size
        self.mean += shift * share
        both = np.vstack([self.ends, np.column_stack([x, np.ones(len(x)), counts])])
        values, places = np.unique(both[:, 0], return_inverse=True)
        ends = np.column_stack([values, *(np.bincount(places, part) for part in both.T[1:])])
        self.ends = (
            ends[np.r_[: self.depth, -self.depth : 0]] if len(ends) > 2 * self.depth else ends
        )

    def _is_code(self, ends: Array, count: int) -> bool:
        """Whether the first `count` of the `ends`, from the outside in, are codes for missing."""
        (values, rows, sizes), edge, far = ends[:count].T, ends[count, 0], ends[-1, 0]
        rest = self.size - sizes.sum()
        shift = -sizes @ (values - self.mean) / rest
        sd = np.sqrt(max((self.squares - sizes @ (values - self.mean) ** 2) / rest - shift**2, 0))
        gap, span, total = abs(values[-1] - edge), abs(edge - far), rows.sum()
        is_spike = total >= max(5, 4 * ends[count, 1])
        if total >= self.rows / 2:
            return False
        if count == 1 and values[0] == 0:  # in a measure that is otherwise well above it
            is_measure = len(ends) == 2 * self.depth and self.mean + shift > 3 * sd
            return is_measure and is_spike and gap > 1.5 * sd
        if not all(map(_reads_as_code, values)):
            return False
        if abs(values[0]) >= 77:
            return gap > span or (is_spike and gap > 0.75 * sd)
        # Small numbers are often real.
        is_negative = values[0] < 0 <= edge and gap > max(sd, 1)
        return total >= 3 and (gap > 1.5 * span or is_negative)

    def variable(self, name: str, missing: int | None, checks: Checks) -> Variable:
        if not self.rows or checks.is_small(self.rows - self.ends[:, 1].max()):
            return Variable(name, missing)
        values = tuple(self.ends[:, 0].tolist()) if len(self.ends) <= 2 else ()
        sd = np.sqrt(self.squares / (self.size - 1)) if self.size > 1 and len(values) != 1 else 0.0
        found = Variable(name, missing, float(self.mean), float(sd), values)
        for ends in (self.ends[::-1], self.ends):
            for count in range(1, min(3, len(ends) - 2) + 1):
                if self._is_code(ends, count):
                    code, rows, _ = ends[np.argmax(ends[:count, 1])].tolist()
                    return replace(
                        found, has_code=True, code=None if checks.is_small(rows) else code
                    )
        return found


def _reads_as_code(value: float) -> bool:
    """Such as 9, 99, 998, 99.9, 888, -1 and -7."""
    return bool(re.fullmatch(r"-?(9+[5-9]?|9+\.9+|8{2,}|7{2,})|-[1-9]|[78]", f"{value:.15g}"))


def describe_variables(chosen: ChosenRows, checks: Checks) -> tuple[Variable, ...]:
    """The models' factors, and the data's own columns behind their numbers, the response first."""
    factors: dict[str, Design] = {}
    names: dict[Hashable, Sequence[Hashable]] = {}
    for encoder in chosen.encoders:
        design = encoder.design
        for code in design.formula.codes:
            if design.factors[code].levels:
                factors[code], names[code] = design, design.expressions[code].columns
            else:
                names |= {name: [name] for name in design.expressions[code].columns}
        names |= {name: [name] for name in encoder.roles.values()}
    tallies = {name: _Tally(max(checks.min_count, 6)) for name in names if name not in factors}
    counts = {code: np.zeros(len(one.factors[code].levels or ())) for code, one in factors.items()}
    missing = dict.fromkeys(names, 0)
    for frame, _, is_complete, sizes in chosen.choices():
        used = frame[is_complete]
        for name, columns in names.items():
            missing[name] += int(frame[list(columns)].isna().any(axis=1).sum())
        for name, x in numeric_columns(used, tallies).items():
            tallies[name].add(x, sizes)
        for code, design in factors.items() if len(used) else ():
            counts[code] += np.bincount(design.encode(used, [code])[code], sizes, len(counts[code]))

    def variable(name: Hashable) -> Variable:
        lost = None if checks.is_small(missing[name]) else missing[name]
        if name in tallies:
            return tallies[name].variable(str(name), lost, checks)
        levels = tuple(map(str, factors[str(name)].factors[str(name)].levels or ()))
        return Variable(str(name), lost, levels=levels, counts=tuple(counts[str(name)].tolist()))

    return tuple(map(variable, names))


def calibration_groups(partition: Partition, loss: Loss, coef: Array, checks: Checks) -> Array:
    """`calibration_sums` over runs of the sorted predictions, each within the site's count rule."""
    parts, means = [], []
    for rows in partition.blocks:
        used = rows.weights > 0
        mu, y = loss.mean(rows.predictor(coef))[used], rows.y[used]
        outcomes = [y > 0, (y < 1) & loss.binomial] if loss.zero_is_boundary else [0 * y, 0 * y]
        sums = calibration_sums(loss, mu, y) * rows.weights[used, None]
        parts.append(np.column_stack([np.ones(len(y)), *outcomes, sums]))
        means.append(mu)
    mu = np.concatenate(means)
    order, least = np.argsort(mu, kind="stable"), max(checks.min_count, _GROUP_ROWS)
    # Equal predictions stay together, so that the order of the rows leaves no mark.
    cuts = mu[order][:: max(least, -(-len(mu) // _GROUPS))]
    runs = np.add.reduceat(np.vstack(parts)[order], np.unique(np.searchsorted(mu[order], cuts)))

    def is_safe(group: Array) -> bool:
        return group[0] >= least and not checks.is_small(group[1:3]).any()

    groups = [runs[0]]
    for run in runs[1:]:
        groups += [run if is_safe(groups[-1]) else groups.pop() + run]
    while len(groups) > 1 and not is_safe(groups[-1]):
        groups.append(groups.pop() + groups.pop())
    return np.array(groups)[:, 3:]
