"""What the user has told us about the files, directly or through the formula."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from modac.errors import OptionError, listing
from modac.method.arguments import whole_number

_OPTIONS = ("encoding", "delimiter", "decimal", "na_values", "types", "sheet", "skip_rows")


@dataclass(frozen=True)
class Request:
    """`names` may be columns, and help to find a header; `labels` are columns used as factors.

    `terms` are predictors that stand alone, and so may be either numbers or factors, and `texts`
    the columns that the formula treats as text. Once a model is learned, `levels` has those of its
    factors, and new files are read to match them. In `literal` columns, a word such as NA is known
    to be a level.
    """

    names: frozenset[str] = frozenset()
    labels: frozenset[str] = frozenset()
    literal: frozenset[str] = frozenset()
    terms: frozenset[str] = frozenset()
    texts: frozenset[str] = frozenset()
    levels: Mapping[str, tuple[Hashable, ...]] = field(default_factory=dict)
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    na_values: tuple[str, ...] = ()
    types: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None
    skip_rows: int = 0

    def is_literal(self, name: str) -> bool:
        return self.types.get(name) == "text" or name in self.literal

    def is_known_text(self, name: str) -> bool:
        """Whether the user, a learned model or the formula says that the column holds text."""
        if name in self.types:
            return self.types[name] == "text"
        if name in self.levels:
            return any(isinstance(level, str) for level in self.levels[name])
        return name in self.texts

    def is_level(self, name: str, word: str) -> bool:
        """Whether a word such as NA, where it is stored as text, is a level of a factor."""
        return self.is_literal(name) or word in self.levels.get(name, [word])

    @property
    def has_options(self) -> bool:
        return any(getattr(self, name) for name in _OPTIONS)


def file_options(given: Any) -> dict[str, Any]:
    """Check the `file_options` argument."""
    if not isinstance(given, Mapping | None):
        raise OptionError("file_options must be a dict, such as {'decimal': ','}.")
    options = {key: value for key, value in (given or {}).items() if value is not None}
    if unknown := [key for key in options if key not in _OPTIONS]:
        raise OptionError(f"file_options has {listing(unknown)}; it takes {listing(_OPTIONS)}.")
    try:
        "".encode(options.get("encoding", "utf-8"))
    except (LookupError, TypeError):
        raise OptionError(f"Unknown encoding {options['encoding']!r}. Try 'cp1252'.") from None
    delimiter = options.get("delimiter", ",")
    if not (isinstance(delimiter, str) and len(delimiter) == 1 and delimiter.isascii()):
        raise OptionError(f"The delimiter must be one ASCII character, not {delimiter!r}.")
    if options.get("decimal", ".") not in (".", ","):
        raise OptionError(f"The decimal mark must be '.' or ',', not {options['decimal']!r}.")
    types = options.get("types", {})
    if not isinstance(types, Mapping) or not set(types.values()) <= {"number", "text"}:
        raise OptionError("types must map columns to 'number' or 'text'.")
    whole_number("skip_rows", options.get("skip_rows", 0), "a whole number, 0 or more", 0)
    words = options.get("na_values", ())
    options["na_values"] = tuple(
        map(str, words if isinstance(words, list | tuple | set) else [words])
    )
    return options


def as_number(name: str) -> str:
    return "file_options={'types': {" + repr(name) + ": 'number'}} or --number"


def as_text(name: str) -> str:
    return "file_options={'types': {" + repr(name) + ": 'text'}} or --text"


def padding_advice(subject: str, name: str) -> str:
    return (
        f"{subject} has leading zeros, so it is read as codes, not as numbers. Write C({name}) to "
        f"confirm that, or pass {as_number(name)}."
    )
