"""Remark 4: keep the columns that enough lassos chose, and weigh their estimates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from modac.errors import OptionError
from modac.glm import Array, Quadratic, Solution, solve
from modac.glm.sums import Additive


@dataclass(frozen=True)
class Votes(Additive):
    """How many lassos chose each column, and ``sum J_k diag(b_k)``."""

    counts: Array
    weighted: Array

    @classmethod
    def of(cls, quadratic: Quadratic, phi: float) -> "Votes":
        """The vote of a partition whose density was taken at its lasso."""
        lasso = quadratic.point
        return cls((lasso != 0).astype(int), quadratic.uncentered().gram / phi * lasso)


def vote_threshold(omega: float | None, statuses: Iterable[str]) -> float:
    """The paper's omega; by default, a column needs more than half of the partitions with rows."""
    voters = sum(status != "empty" for status in statuses)
    if omega is not None and omega >= voters:
        raise OptionError(
            f"votes={omega:g} can never be exceeded by {voters} partitions. Use less."
        )
    return voters / 2 if omega is None else omega


def vote(total: Quadratic, votes: Votes, omega: float, unshrink: bool) -> Solution:
    """Estimate the columns A with more than `omega` votes; `total` holds ``sum J_k``::

        beta_A = (sum J_k[A, A])^-1  sum J_k[A, A] b_k[A]       as Remark 4 prints it
        beta_A = (sum J_k[A, A])^-1  sum J_k[A, :] b_k          with `unshrink`

    In the second form, what a lasso gave to the correlated columns outside A returns to A.
    """
    chosen = np.flatnonzero((votes.counts > omega) | (total.constant_coef != 0))
    part = total.select(chosen)
    target = votes.weighted[chosen if unshrink else np.ix_(chosen, chosen)].sum(axis=1)
    # Solve J beta = target as a Newton step from zero, in the centred columns.
    score = target - part.center * (part.constant_coef @ target)
    fit = solve(replace(part, point=np.zeros(len(chosen)), score=score))
    # The columns that were not chosen get zeros.
    widen = np.eye(len(total.point))[:, chosen]
    names = ("coef", "factor", "null", "rounding_share")
    wide = {name: widen @ getattr(fit, name) for name in names}
    return replace(fit, aliased=widen @ fit.aliased > 0, **wide)
