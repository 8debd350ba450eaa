"""The errors and warnings that modac raises."""

import contextlib
import sys
import warnings
from collections.abc import Container, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from statsmodels.tools import sm_exceptions

__all__ = [
    "AliasWarning",
    "ConvergenceWarning",
    "DataError",
    "DisclosureError",
    "DisclosureWarning",
    "FormatError",
    "FormulaError",
    "ModacError",
    "ModacWarning",
    "OptionError",
    "PrecisionWarning",
    "SeparationWarning",
    "UnavailableError",
]


class ModacError(ValueError):
    """Base class of the errors that bad input causes."""


class DataError(ModacError):
    """The data cannot be used as they are."""


class FormulaError(ModacError):
    """The formula cannot be parsed or evaluated."""


class OptionError(ModacError):
    """An argument is invalid, or cannot apply to this model."""


class FormatError(ModacError):
    """A stored object is damaged, or in a format that this release does not know."""


class DisclosureError(ModacError):
    """A site's output would reveal too much about too few people."""


class UnavailableError(ModacError, AttributeError):
    """A quantity cannot be had from these results.

    It is an ``AttributeError``, so that ``hasattr`` and table packages skip the quantity.
    """


class ModacWarning(UserWarning):
    """Base class of modac's warnings."""


class AliasWarning(ModacWarning):
    """Some coefficients or predictions are not identified, and are NaN."""


class SeparationWarning(ModacWarning, sm_exceptions.PerfectSeparationWarning):
    """The maximum likelihood estimate of some coefficients is infinite."""


class ConvergenceWarning(ModacWarning, sm_exceptions.ConvergenceWarning):
    """The estimates may be far from the pooled maximum likelihood estimate."""


class DisclosureWarning(ModacWarning):
    """A site's output lets small counts be worked out."""


class PrecisionWarning(ModacWarning):
    """Rounding error may reach the digits that are reported."""


# The list that takes modac's warnings in place of the user, within `overheard` or `silenced`.
# Each thread has its own, whereas the `warnings` module has one set of filters for the process.
_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    held = _held.get()
    if held is not None and issubclass(category, ModacWarning):
        held.append((message, category))
        return
    # contextlib's frames come from our decorators.
    ours = Path(__file__).parent, Path(contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back and any(map(Path(frame.f_code.co_filename).is_relative_to, ours)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def _holding(held: list[tuple[str, type[Warning]]]) -> Iterator[None]:
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)


@contextlib.contextmanager
def overheard(prefix: str = "", known: Container[str] = ()) -> Iterator[list[str]]:
    """Collect the texts of the warnings that modac gives in this block and thread.

    When the block ends, each warning whose text is not `known` gets the `prefix`, joins the list
    that was yielded, and is passed on once.
    """
    texts: list[str] = []
    held: list[tuple[str, type[Warning]]] = []
    try:
        with _holding(held):
            yield texts
    finally:
        for text, category in held:
            if text not in known and prefix + text not in texts:
                texts.append(prefix + text)
                warn(prefix + text, category)


@contextlib.contextmanager
def silenced(*categories: type[ModacWarning]) -> Iterator[None]:
    """Drop the warnings that modac gives in this block and thread, or only some `categories`."""
    held: list[tuple[str, type[Warning]]] = []
    try:
        with _holding(held):
            yield
    finally:
        for text, category in held:
            if not issubclass(category, categories or ModacWarning):
                warn(text, category)


def listing(items: Iterable[object], limit: int = 10) -> str:
    """Quote items for a message, cutting a long list short."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest
