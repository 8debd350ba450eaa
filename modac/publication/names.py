"""Plain names for a formula's expressions and levels, and the user's labels that override them."""

import ast
import datetime
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from modac.design.columns.values import printed
from modac.design.design import Design
from modac.design.formula.scope import WRAPPERS, quoted, syntax_tree
from modac.errors import OptionError, listing
from modac.inference.tests.contrasts import without_spelling

# What follows a variable's name in brackets, for each function of it alone.
_TRANSFORMS = {
    **{name: name for name in ("log", "log2", "log10")},
    **{"sqrt": "square root", "center": "centred", "standardize": "per SD", "scale": "per SD"},
}
_CURVES = {"poly": "polynomial", **dict.fromkeys(("bs", "ns", "cr", "cc", "te"), "spline")}
_POWERS = {2: "squared", 3: "cubed"}
_SIGNS = {" >= ": " ≥ ", " <= ": " ≤ ", " != ": " ≠ ", " == ": " = "}
_LIMIT = r" *(-?(?:[\d.]+(?:e[-+]?\d+)?|[Ii]nf))"
_BAND = re.compile(rf"([(\[]){_LIMIT},{_LIMIT}([)\]])")
# R rounds a band's limits to 3 digits, or to more where two would look the same.
_BAND_DIGITS = range(3, 13)


class GivenLabels:
    """The user's names for variables and levels. It notes each key that the table asks for."""

    def __init__(self, given: Mapping[str, str] | None) -> None:
        if not isinstance(given, Mapping | None) or not all(
            isinstance(text, str) for text in (given or {}).values()
        ):
            raise OptionError(
                "labels must be a dict of texts, such as {'bmi': 'BMI', 'sex=f': 'Female'}."
            )
        self._given = {str(key): text for key, text in (given or {}).items()}
        self._respelled = {without_spelling(key): key for key in self._given}
        self._choices: dict[str, None] = {}
        self._used: set[str] = set()

    def get(self, *keys: str) -> str | None:
        """As `find`, and the first key is among the choices that an error offers."""
        self._choices[keys[0]] = None
        return self.find(*keys)

    def find(self, *keys: str) -> str | None:
        """The label under the first of these keys that has one. Spaces in code do not matter."""
        found = []
        for key in keys:
            spelled = key if key in self._given else None
            if spelled is None and not key.replace(" ", "").isidentifier():
                spelled = self._respelled.get(without_spelling(key))
            if spelled is not None:
                found.append(spelled)
        self._used.update(found)
        return self._given[found[0]] if found else None

    def refuse_unknown(self) -> None:
        """Call it when all rows have their names."""
        if unknown := [key for key in self._given if key not in self._used]:
            raise OptionError(
                f"The table has no {listing(unknown)} to label. The choices are "
                f"{listing(self._choices, 100)}."
            )


def plain_name(column: str) -> str:
    """Write ``blood_group`` as "Blood group". A name with capitals of its own keeps its case."""
    name = column.replace("_", " ").strip() or column
    return name[0].upper() + name[1:] if name.islower() and name[0].isascii() else name


class NamedFactor:
    """One expression of a formula, as the table names it.

    Attributes
    ----------
    key
        The same for ``x``, ``C(x, Sum)`` and ``relevel(x, "b")``, so that models share their rows.
    columns
        The columns of the data that it reads.
    """

    def __init__(self, design: Design, code: str, labels: GivenLabels) -> None:
        self.code, self.factor, self._labels = code, design.factors[code], labels
        self._scope = design.scope
        self._node = _unwrapped(syntax_tree(code).body)
        read = (self._column(node) for node in ast.walk(self._node))
        self.columns = tuple(dict.fromkeys(filter(None, read)))
        self._bare = self._column(self._node) or ast.unparse(self._node)
        self.key = (self._bare, self.factor.levels is None)

        described = self._describe(self._node)
        self.name = labels.get(self._bare, code) or described

    def _column(self, node: ast.AST) -> str | None:
        is_column = isinstance(node, ast.Name) and node.id in self._scope.column_set
        return ast.unparse(node) if is_column else quoted(node)

    def _describe(self, node: ast.expr) -> str:
        """Name the common transformations in words, and leave the others as they are written."""
        if column := self._column(node):
            return self._labels.get(column) or plain_name(column)
        function = _function(node)
        match node:
            case ast.Call(args=[inner, *_]) if function in ("cut", "cbind"):
                return self._describe(inner)
            case ast.Call(args=[inner, *others]) if function in _CURVES:
                margins = [inner, *others] if function == "te" else [inner]
                names = " and ".join(map(self._without_curve, margins))
                return f"{names} ({_CURVES[function]}, {self.factor.width} df)"
            case ast.Call(args=[inner], keywords=[]) if function in _TRANSFORMS:
                return f"{self._describe(inner)} ({_TRANSFORMS[function]})"
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if power in _POWERS:
                if self._column(left):
                    return f"{self._describe(left)} {_POWERS[power]}"
            case ast.BinOp(left, ast.Div(), ast.Constant(int(unit))) if self._column(left):
                return f"{self._describe(left)} (per {unit:,})"
        return self._as_written(node)

    def _without_curve(self, node: ast.expr) -> str:
        if isinstance(node, ast.Call) and _function(node) in _CURVES and node.args:
            node = node.args[0]
        return self._describe(node)

    def _as_written(self, node: ast.expr) -> str:
        """The expression, with the columns' plain names in it."""
        outer = self

        class Renamer(ast.NodeTransformer):
            def visit(self, part: ast.AST) -> ast.AST:
                if isinstance(part, ast.expr) and outer._column(part):
                    return ast.Name(outer._describe(part))
                return self.generic_visit(part)

        text = ast.unparse(Renamer().visit(syntax_tree(ast.unparse(node))))
        for written, sign in _SIGNS.items():
            text = text.replace(written, sign)
        return text

    def level_name(self, level: Hashable) -> str:
        """A level's label. Without one, a truth value is "Yes" or "No", and a band is in words."""
        text = printed(level)
        owners = [self._bare, self.code, *self.columns[:1]]
        if given := self._labels.get(*(f"{owner}={text}" for owner in owners)):
            return given
        if isinstance(level, bool | np.bool_):
            return "Yes" if level else "No"
        if band := _BAND.fullmatch(text):
            words = _band_in_words(band, self._written_numbers())
            return f"{self.name} {words}" if self.name.isalnum() else words
        return text.removesuffix(" 00:00:00") if isinstance(level, datetime.date) else text

    def note_on_bands(self) -> str | None:
        """Say to which band a value on a limit belongs, which "18 to 35" leaves open."""
        bands = [_BAND.fullmatch(printed(level)) for level in self.factor.levels or ()]
        if len(bands) < 2 or not all(bands):
            return None
        side = "upper" if bands[0] and bands[0][4] == "]" else "lower"
        return f"A value on a limit counts in the band of which it is the {side} limit."

    def _written_numbers(self) -> list[float]:
        """The numbers in the expression, and in the constants that it names."""
        found: list[object] = []
        for node in ast.walk(self._node):
            if isinstance(node, ast.Constant):
                found.append(node.value)
            elif isinstance(node, ast.Name):
                named = self._scope.constants.get(node.id)
                found += list(named) if isinstance(named, Iterable) else [named]
        return [abs(float(value)) for value in found if isinstance(value, numbers.Real)]


def _function(node: ast.expr) -> str:
    """The name of the function that is called, without ``np.`` or ``pd.``; or no text."""
    if not isinstance(node, ast.Call):
        return ""
    return re.sub(r"^(np|pd)\.", "", ast.unparse(node.func))


def _unwrapped(node: ast.expr) -> ast.expr:
    """The x in ``C(x, ...)``, ``factor(x)``, ``relevel(x, ...)`` and ``I(x)``."""
    while isinstance(node, ast.Call) and _function(node) in (*WRAPPERS, "I") and node.args:
        node = node.args[0]
    return node


def _band_in_words(band: re.Match[str], written: Sequence[float]) -> str:
    opening, low, high, closing = band.groups()
    lower, upper = _limit(low, written), _limit(high, written)
    if np.isinf(float(low)):
        return f"up to {upper}" if closing == "]" else f"under {upper}"
    if np.isinf(float(high)):
        return f"{lower} or more" if opening == "[" else f"over {lower}"
    return f"{lower} to {upper}"


def _limit(text: str, written: Sequence[float]) -> str:
    """A limit as the formula has it: R names the break 12345 as 1.23e+04."""
    limit = float(text)
    meant = {
        number
        for number in written
        if any(float(f"{number:.{digits}g}") == abs(limit) for digits in _BAND_DIGITS)
    }
    if len(meant) == 1:
        limit = float(np.copysign(meant.pop(), limit))
    return f"{limit:.12g}"
