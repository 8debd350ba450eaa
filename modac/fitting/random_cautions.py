"""What the user must know about a mixed model's estimate."""

from collections.abc import Iterator

from modac.errors import ModacWarning, SeparationWarning
from modac.fitting.estimate import Estimate


def random_cautions(estimate: Estimate) -> Iterator[Warning]:
    """The warnings that concern the random terms."""
    assert estimate.random is not None
    count = estimate.random.densities.count
    if count < (5 if estimate.options.use_t else 10):
        remedy = "Use use_t=True, and see" if not estimate.options.use_t else "See"
        yield ModacWarning(
            f"Only {count} partitions inform the random effects, so their variance is poorly known "
            f"and the intervals may be too short. {remedy} conf_int_re()."
        )
    statuses = {info.status for info in estimate.combined.infos} - {"empty"}
    if statuses == {"no events", "only events"}:
        yield SeparationWarning(
            "Every partition has a single outcome, so the variance between them has no finite "
            "estimate. These results mean nothing. Analyse one row for each partition instead."
        )
