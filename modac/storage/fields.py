"""The kinds of value in a stored document, and the base of its records."""

import datetime
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
import pydantic
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, WithJsonSchema

from modac.errors import FormatError

# The only fields of version 1 that have a default. Unlike later ones, they are always written.
ALWAYS_WRITTEN = {"format", "version", "parameter", "link_parameter", "eql", "pickled"}
ALWAYS_WRITTEN |= {"positions", "matrix"}


@dataclass(frozen=True)
class Since:
    """Marks the version that added a field, as in ``Annotated[Flag, Since(3)] = False``.

    A field that has a default and no mark was added in version 2.
    """

    version: int


class Record(pydantic.BaseModel):
    """Part of a document. A new field must have a default that means what its absence meant.

    Fields have the names of the attributes that they store. Where the file's key differs, it is
    the field's alias.
    """

    builds: ClassVar[Any]
    model_config = pydantic.ConfigDict(
        extra="forbid",
        frozen=True,
        from_attributes=True,
        populate_by_name=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @property
    def oldest_version(self) -> int:
        """The oldest version of the formats that can hold this record's own fields."""
        used = {name for name, is_default in self._optional() if not is_default} - ALWAYS_WRITTEN
        return max((self._introduced(name) for name in used), default=1)

    @classmethod
    def _introduced(cls, name: str) -> int:
        marks = cls.model_fields[name].metadata
        return next((mark.version for mark in marks if isinstance(mark, Since)), 2)

    def _optional(self) -> Iterator[tuple[str, bool]]:
        for name, about in type(self).model_fields.items():
            if not about.is_required():
                value = getattr(self, name)
                yield name, type(value) is type(about.default) and value == about.default

    def __init_subclass__(cls, builds: Any = None) -> None:
        cls.builds = builds

    @classmethod
    def read(cls, source: Any) -> Self:
        """Check a document, or take the fields of the same names from one of modac's objects."""
        try:
            return cls.model_validate(source)
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"]))[:200]
            problem = first["msg"].removeprefix("Value error, ")
            raise FormatError(
                f"the field {where!r} is not valid: {problem}." if where else f"{problem}."
            ) from None

    def arguments(self, **changes: Any) -> dict[str, Any]:
        """The fields, with records among them built, as keyword arguments."""
        return {name: changes[name] if name in changes else built(value) for name, value in self}

    def build(self) -> Any:
        return self.builds(**self.arguments())


def dump(value: Any) -> Any:
    """Records as dicts, without the fields that still have their defaults.

    So a document that uses nothing new is exactly what an earlier release wrote: that release can
    read it, and a plan keeps its checksum.
    """
    if isinstance(value, Record):
        idle = {name for name, is_default in value._optional() if is_default} - ALWAYS_WRITTEN
        fields = type(value).model_fields
        return {fields[name].alias or name: dump(item) for name, item in value if name not in idle}
    if isinstance(value, dict):
        return {key: dump(item) for key, item in value.items()}
    return tuple(map(dump, value)) if isinstance(value, tuple) else value


def version_needed(value: Any) -> int:
    """The oldest version of the formats that can hold a value, with all the records in it."""
    if isinstance(value, Record):
        return max([value.oldest_version, *(version_needed(item) for _, item in value)])
    items = value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else ()
    return max(map(version_needed, items), default=1)


def built(value: Any) -> Any:
    if isinstance(value, Record):
        return value.build()
    if isinstance(value, dict):
        return {key: built(item) for key, item in value.items()}
    return tuple(map(built, value)) if isinstance(value, tuple) else value


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _array(ndim: int, dtype: type = float, gaps: bool = False) -> Callable[[Any], np.ndarray]:
    def check(value: Any) -> np.ndarray:
        array = np.asarray(value)
        if array.dtype == object:
            require(gaps or None not in array.ravel().tolist(), "its numbers must be finite")
            array = np.asarray(np.where(array == None, np.nan, array).tolist())  # noqa: E711
        if not array.size:
            array = array.reshape(array.shape + (0,) * (ndim - array.ndim)).astype(dtype)
        kinds = {float: "fi", int: "i", bool: "b"}[dtype]
        require(
            array.ndim == ndim and array.dtype.kind in kinds,
            f"expected a {ndim}-dimensional array of {dtype.__name__}",
        )
        require(gaps or np.isfinite(array).all(), "its numbers must be finite")
        return np.ascontiguousarray(array, dtype=dtype)

    return check


def _listed(item: Any, ndim: int = 1) -> WithJsonSchema:
    schema: dict[str, Any] = {"type": item}
    for _ in range(ndim):
        schema = {"type": "array", "items": schema}
    return WithJsonSchema(schema)


def _label(value: Any) -> Hashable:
    match value:
        case {"interval": [str(left), str(right), str(closed)]}:
            ends = [pd.Timestamp(end) if ":" in end else float(end) for end in (left, right)]
            return pd.Interval(*ends, closed)
        case {"period": [str(text), str(frequency)]}:
            return pd.Period(text, frequency)
        case {"time": str(text)}:
            return pd.Timestamp(text)
        case {"date": str(text)}:
            return datetime.date.fromisoformat(text)
        case list():
            return tuple(map(_label, value))
    require(isinstance(value, Hashable), "expected a text, a number or a date")
    return value


def _native(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _or_nan(value: Any) -> float:
    require(
        value is None or (isinstance(value, int | float) and not isinstance(value, bool)),
        "expected a number or null",
    )
    try:
        return math.nan if value is None else float(value)
    except OverflowError:
        raise ValueError("the number is too large") from None


_AS_IS = PlainSerializer(lambda value: value, return_type=Any)
_NATIVE = BeforeValidator(_native)

Vector = Annotated[Any, PlainValidator(_array(1)), _AS_IS, _listed("number")]
Matrix = Annotated[Any, PlainValidator(_array(2)), _AS_IS, _listed("number", 2)]
Matrices = Annotated[Any, PlainValidator(_array(3)), _AS_IS, _listed("number", 3)]
VectorWithGaps = Annotated[
    Any, PlainValidator(_array(1, gaps=True)), _AS_IS, _listed(["number", "null"])
]
MatrixWithGaps = Annotated[
    Any, PlainValidator(_array(2, gaps=True)), _AS_IS, _listed(["number", "null"], 2)
]
Counts = Annotated[Any, PlainValidator(_array(1, int)), _AS_IS, _listed("integer")]
Mask = Annotated[Any, PlainValidator(_array(1, bool)), _AS_IS, _listed("boolean")]
Label = Annotated[Any, PlainValidator(_label), _AS_IS, WithJsonSchema({})]
Number = Annotated[float, Field(strict=True), _NATIVE]
Size = Annotated[float, Field(strict=True, ge=0), _NATIVE]
NumberOrNull = Annotated[
    Any, PlainValidator(_or_nan), _AS_IS, WithJsonSchema({"type": ["number", "null"]})
]
Count = Annotated[int, Field(strict=True, ge=0, lt=2**63), _NATIVE]
Flag = Annotated[bool, Field(strict=True), _NATIVE]
Text = Annotated[str, Field(strict=True)]
# Only a pickle can carry bytes, so nothing in a JSON file is ever unpickled.
Pickled = Annotated[Annotated[bytes, Field(strict=True)] | None, WithJsonSchema({"type": "null"})]
