"""One rule for what is assigned on a model or its results: it takes effect, or it is refused."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

from modac.errors import UnavailableError
from modac.glm import Array


def read_only(array: Array) -> Array:
    """A view that refuses changes, which would reach only some of the array's users."""
    view = array.view()
    view.flags.writeable = False
    return view


def absent(name: str, reason: str) -> Any:
    """A member of statsmodels' class that modac does not have."""

    def refuse(self: Any) -> Any:
        raise UnavailableError(f"modac has no {name}: {reason}")

    refuse.__doc__ = f"Not offered: {reason}"
    return property(refuse)


class Sealed:
    """Refuses to have its attributes assigned, since its methods would not use the new values.

    The exceptions are properties with a setter, the names in `_assignable`, and new names, under
    which users keep their own notes. `_remedies` says what to do instead, by name or else under "".
    """

    _assignable: ClassVar[tuple[str, ...]] = ()
    _remedies: ClassVar[Mapping[str, str]]
    _sealed: frozenset[str] = frozenset()

    def _seal(self) -> None:
        """Fix the public attributes that have been set so far."""
        self._sealed = frozenset(vars(self))

    def __setattr__(self, name: str, value: Any) -> None:
        member = getattr(type(self), name, None)
        is_computed = isinstance(member, cached_property) or (
            isinstance(member, property) and member.fset is None
        )
        is_open = name.startswith("_") or name in self._assignable
        if self._sealed and (is_computed or name in self._sealed) and not is_open:
            remedy = self._remedies.get(name, self._remedies[""])
            raise UnavailableError(f"{name} cannot be assigned. {remedy}")
        super().__setattr__(name, value)
