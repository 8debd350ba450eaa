"""The terms that vary at random between partitions, from lme4's notation or from an argument."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from modac.design.design import Design
from modac.design.encoding.random_coding import own_columns, own_design
from modac.design.formula import parsing as formulas
from modac.design.formula import r_syntax
from modac.errors import FormulaError, OptionError, listing
from modac.glm import Array

INTERCEPT = "Intercept"
_NAME = r"""(?:Q\(\s*(?:"[^"]*"|'[^']*')\s*\)|[\w.]+)"""
_GROUP = rf"(?:(?:C|factor|as\.factor)\(\s*{_NAME}\s*\)|{_NAME})"


@dataclass(frozen=True)
class RandomTerms:
    """`blocks` has the names of the random columns; only those of one block are correlated.

    `written` is the formula's own notation for them, if it has one. A random column is the fixed
    one of its name, unless `coding` gives for each the fixed columns that add up to it, and their
    weights.
    """

    blocks: tuple[tuple[str, ...], ...]
    reml: bool = True
    nodes: int = 1
    written: str = ""
    coding: tuple[tuple[tuple[str, float], ...], ...] | None = None

    @property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block]

    @property
    def slices(self) -> list[slice]:
        """Each block's positions in `names`."""
        ends = itertools.accumulate(map(len, self.blocks), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def free(self) -> Array:
        """The entries of the covariance's Cholesky factor that are estimated."""
        return linalg.block_diag(*(np.tri(len(block)) for block in self.blocks)) > 0

    def directions(self, columns: Sequence[str], constant_coef: Array) -> Array:
        """A, with ``Z = X A``. Where dummies stand in for the intercept, it moves them all."""
        if self.coding is not None:
            weights = [dict(parts) for parts in self.coding]
            return np.array([[one.get(name, 0.0) for one in weights] for name in columns])
        return np.column_stack(
            [
                1.0 * (np.array(columns) == name) if name in columns else constant_coef
                for name in self.names
            ]
        )


class Bars(NamedTuple):
    """A formula without its terms like ``(1 + x | site)``, and what those say.

    `may_be_or` tells that they read as well as Python's ``a | b``, if the group is a truth value.
    """

    fixed: str
    group: str | None = None
    blocks: tuple[tuple[str, ...], ...] = ()
    written: str = ""
    may_be_or: bool = False


def take_bars(text: Any) -> Bars:
    if not (isinstance(text, str) and "|" in text and len(text) <= formulas.MAX_LENGTH):
        return Bars(text)
    text = r_syntax.without_backticks(text)
    matches = (
        (span, re.fullmatch(rf"\(([^|]+)(\|\|?)\s*({_GROUP}(?:\s*[:/]\s*{_GROUP})*)\s*\)", term))
        for span in r_syntax.added_brackets(text)
        for term in [text[slice(*span)]]
    )
    bars = {span: match for span, match in matches if match and not match[3].isdecimal()}
    if not bars:
        return Bars(text)
    # Without a fixed a, (a | b) has always been Python's "or".
    fixed = {term.replace(" ", "") for term in _terms(_without(text, bars).partition("~")[2])}
    for span, match in list(bars.items()):
        if _reads_as_or(match) and match[1].replace(" ", "") not in fixed and "." not in fixed:
            del bars[span]
    if not bars:
        return Bars(text)
    blocks: list[tuple[str, ...]] = []
    for match in bars.values():
        terms = _terms(match[1])
        blocks += [(term,) for term in terms] if match[2] == "||" else [terms]
    written = " + ".join(match[0] for match in bars.values())
    may_be_or = all(map(_reads_as_or, bars.values()))
    return Bars(_without(text, bars), _one_group(bars.values()), tuple(blocks), written, may_be_or)


def _reads_as_or(match: re.Match[str]) -> bool:
    is_sum = re.search(r"[-+]|^\s*[01]\s*$", re.sub(r"\(.*\)", "", match[1]))
    return match[2] == "|" and not is_sum and bool(re.fullmatch(_NAME, match[3]))


def _without(text: str, spans: Iterable[tuple[int, int]]) -> str:
    for start, stop in sorted(spans, reverse=True):
        before, after = text[:start].rstrip(), text[stop:]
        if before.endswith("+"):
            text = before[:-1].rstrip() + after
        else:
            text = (
                f"{before} {after.lstrip()[1:].lstrip()}"
                if "+" in after.lstrip()[:1]
                else (f"{before} 1{after}")
            )
    return text


def _terms(text: str) -> tuple[str, ...]:
    """The names of the terms on a formula's right side, the intercept's too."""
    return tuple(":".join(term) or INTERCEPT for term in formulas.parse(f"y ~ {text}").terms)


def _one_group(matches: Iterable[re.Match[str]]) -> str:
    groups = [re.findall(_GROUP, match[3]) for match in matches]
    names = dict.fromkeys(map(_column, itertools.chain(*groups)))
    if len(names) > 1:
        is_joined = all(len(parts) > 1 for parts in groups)
        raise FormulaError(
            f"The random effects are grouped by {listing(names)}, but modac has one level of "
            "groups, which are the partitions: it fits neither crossed nor nested effects. Keep "
            "one grouping, and make the other a fixed factor with C()"
            + ", or join them into one column" * is_joined
            + "."
        )
    return next(iter(names))


def _column(group: str) -> str:
    inner = re.sub(r"^(?:C|factor|as\.factor)\((.*)\)$", r"\1", group).strip()
    return re.sub(r"""^Q\(\s*["'](.*)["']\s*\)$""", r"\1", inner)


def as_block(random: Any, known: Iterable[str]) -> tuple[str, ...]:
    """The terms in the argument `random`: a name, a list of them, or ``"1 + x"``; True for all."""
    if random is True:
        return tuple(known)
    terms = [random] if isinstance(random, str) else random
    if not (isinstance(terms, Iterable) and (terms := list(terms))):
        raise OptionError(f"random must name terms, as in ['Intercept', 'x'], not {random!r}.")
    if any("|" in str(term) for term in terms):
        raise OptionError(
            "random takes terms alone, as in ['Intercept', 'x'], and partitions= names the groups. "
            "Or write (1 + x | site) in the formula."
        )
    return _terms(random.lstrip(" ~")) if is_formula(random) else tuple(map(str, terms))


def is_formula(random: Any) -> bool:
    """Whether the argument `random` is the left of lme4's bar, as ``"0 + f"`` and ``"~x"`` are."""
    return isinstance(random, str) and bool(re.match(r"\s*(~|[01]\s*($|\+))", random))


def resolve(
    blocks: Sequence[Sequence[str]],
    columns: Sequence[str],
    terms: Mapping[str, Iterable[int]],
    constant_coef: Array,
    design: Design | None,
    as_formulas: bool,
) -> RandomTerms:
    """From blocks of terms to blocks of columns.

    Blocks that were written `as_formulas` are coded as lme4 codes them. Otherwise a term stands for
    its fixed columns. Where one of these readings repeats a column, the other is taken.
    """
    fixed = RandomTerms(_fixed_columns(blocks, columns, terms, constant_coef))
    readings = [fixed]
    if design is not None and (coded := _coded(blocks, design)) is not None:
        # The same columns need no coding, nor a format that can store one.
        is_same = list(map(set, coded.blocks)) == list(map(set, fixed.blocks))
        readings.insert(0 if as_formulas and not is_same else 1, coded)
    for reading in readings:
        directions = reading.directions(columns, constant_coef)
        if np.linalg.matrix_rank(directions) == directions.shape[1]:
            return reading
    raise OptionError(
        f"The random terms {listing(fixed.names)} repeat one another. Name each once; a slope that "
        "is to be independent of the intercept is (0 + x | site)."
    )


def _coded(blocks: Sequence[Sequence[str]], design: Design) -> RandomTerms | None:
    """lme4's reading, if the blocks are whole terms whose columns the fixed ones can give."""
    known: dict[str, formulas.Term] = {INTERCEPT: ()}
    known |= {
        ":".join(order).replace(" ", ""): term
        for term in filter(None, design.formula.terms)
        for order in (term, term[::-1])
    }
    found = []
    for block in blocks:
        terms = [known.get(term.replace(" ", "")) for term in block]
        whole = [term for term in dict.fromkeys(terms) if term is not None]
        if len(whole) < len(block) or (columns := own_columns(design, whole)) is None:
            return None
        found.append(columns)
    names = design.layout.names
    coding = tuple(
        tuple(sorted((names[j], float(direction[j])) for j in np.flatnonzero(direction)))
        for columns in found
        for direction in columns.values()
    )
    return RandomTerms(tuple(map(tuple, found)), coding=coding)


def without_baseline(random: RandomTerms, design: Design) -> list[str]:
    """The written terms that have fewer columns here than lme4 would give them."""
    names, found = design.layout.names, []
    for block in random.blocks if random.written and random.coding is None else ():
        terms = [()] * (INTERCEPT in block) + [
            term
            for term in filter(None, design.formula.terms)
            if (span := design.layout.terms[":".join(term)])
            and all(names[j] in block for j in span)
        ]
        if terms and len(own_design(design, terms).layout.names) > len(block):
            found.append(" + ".join(":".join(term) for term in terms if term))
    return found


def _fixed_columns(
    blocks: Iterable[Iterable[str]],
    columns: Sequence[str],
    terms: Mapping[str, Iterable[int]],
    constant_coef: Array,
) -> tuple[tuple[str, ...], ...]:
    """Each block's terms as their fixed columns."""
    known = {name.replace(" ", ""): [name] for name in columns}
    known |= {term.replace(" ", ""): [columns[j] for j in span] for term, span in terms.items()}
    known |= {
        ":".join(term.split(":")[::-1]): known[term] for term in known if term.count(":") == 1
    }
    if constant_coef.any():
        (held,) = np.nonzero(constant_coef)
        known.setdefault(INTERCEPT, [columns[held[0]] if len(held) == 1 else INTERCEPT])
    found = []
    for block in blocks:
        for term in block:
            if not known.get(term.replace(" ", "")):
                raise OptionError(
                    f"The random term {term!r} is not a term of the model. It varies about a "
                    f"fixed coefficient, so add it to those, which are {listing(terms, 20)}."
                )
        found.append(tuple(name for term in block for name in known[term.replace(" ", "")]))
    return tuple(found)
