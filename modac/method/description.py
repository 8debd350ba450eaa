"""What a site tells of its variables, for Table 1 and for the coordinator's checks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Variable:
    """A factor, with the `counts` of its `levels`; or a number, with its `mean` and `sd`.

    `values` are a number's, if it has no more than two. `has_code` says that some rows seem to
    hold a code for missing. What the site's count rule withholds is NaN or None.
    """

    name: str
    missing: int | None = 0
    mean: float = np.nan
    sd: float = np.nan
    values: tuple[float, ...] = ()
    levels: tuple[str, ...] = ()
    counts: tuple[float, ...] = ()
    has_code: bool = False
    code: float | None = None

    @cached_property
    def shares(self) -> dict[object, float]:
        """The share of the rows at each level of a factor, or at a number's one or two values."""
        if self.levels:
            return {k: n / sum(self.counts) for k, n in zip(self.levels, self.counts, strict=True)}
        if len(self.values) == 2:
            low, high = self.values
            upper = (self.mean - low) / (high - low)
            return {low: 1 - upper, high: upper}
        return dict.fromkeys(self.values, 1.0)
