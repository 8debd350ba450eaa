"""One rule for what is assigned on a model or its results: it takes effect, or it is refused."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NoReturn

from modac.errors import UnavailableError
from modac.numerics.arrays import Array


def read_only(array: Array) -> Array:
    """Give a view that cannot be changed in place, since a change would not reach the fit."""
    view = array.view()
    view.flags.writeable = False
    return view


def not_offered(name: str, reason: str) -> property:
    """Make a property that raises `UnavailableError`, for an attribute that statsmodels has."""

    def refuse(self: object) -> NoReturn:
        raise UnavailableError(f"modac has no {name}: {reason}")

    refuse.__doc__ = f"Not offered: {reason}"
    return property(refuse)


class Sealed:
    """Refuses to have its attributes assigned, since its methods would not use the new values.

    Users may still assign a property that has a setter, and a new name, for notes of their own.

    Attributes
    ----------
    _assignable
        Further attributes that may be assigned.
    _remedies
        By attribute, what the refusal tells the user to do instead.
    _default_remedy
        The same for all other attributes.
    """

    _assignable: ClassVar[tuple[str, ...]] = ()
    _remedies: ClassVar[Mapping[str, str]]
    _default_remedy: ClassVar[str]
    _sealed: frozenset[str] = frozenset()

    def _seal(self) -> None:
        """Fix the attributes that are set so far. A subclass that adds some calls this again."""
        self._sealed = frozenset(vars(self))

    def _set_sealed(self, name: str, value: Any) -> None:
        """Assign an attribute that users cannot assign."""
        self.__dict__[name] = value

    def _is_sealed(self, name: str) -> bool:
        if not self._sealed or name.startswith("_") or name in self._assignable:
            return False
        member = getattr(type(self), name, None)
        lacks_setter = isinstance(member, property) and member.fset is None
        return name in self._sealed or lacks_setter or isinstance(member, cached_property)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_sealed(name):
            remedy = self._remedies.get(name, self._default_remedy)
            raise UnavailableError(f"{name} cannot be assigned. {remedy}")
        super().__setattr__(name, value)
