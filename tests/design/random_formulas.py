"""Random formulas in R's notation, each with its meaning, worked out apart from any parser.

A formula is drawn as a tree. Its text has only the brackets that R's precedence needs, and its
value comes from the tree.
"""

import itertools
import operator
from typing import NamedTuple

import numpy as np
import pandas as pd

NUMBERS = ["x", "Sepal.Length", "wk.37", "a (b) ~ c", "it's"]
BOOLEANS = ["p", "q.1", "is `on`"]
# R's precedence, from the loosest.
OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, ATOM = range(8)
BINARY = {
    "|": (OR, lambda a, b: (a != 0) | (b != 0)),
    "&": (AND, lambda a, b: (a != 0) & (b != 0)),
    "==": (COMPARISON, operator.eq),
    "!=": (COMPARISON, operator.ne),
    "<": (COMPARISON, operator.lt),
    ">=": (COMPARISON, operator.ge),
    "+": (SUM, operator.add),
    "-": (SUM, operator.sub),
    "*": (PRODUCT, operator.mul),
}


class Drawn(NamedTuple):
    """Text, how tightly it binds, and its value: floats, or a set of terms."""

    text: str
    binding: int
    value: object

    def within(self, binding):
        return self.text if self.binding >= binding else f"({self.text})"


def random_rows(count=40):
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(-2, 4, count) for name in NUMBERS}
    return pd.DataFrame(columns | {name: rng.random(count) < 0.5 for name in BOOLEANS})


class Generator:
    """Draws from a `random.Random`."""

    def __init__(self, rng, rows):
        self.rng, self.rows = rng, rows

    def spaced(self, sign):
        space = " " if sign == "<" else self.rng.choice(["", " "])  # in R, <- assigns
        return space + sign + space

    def column(self, names):
        name = self.rng.choice(names)
        is_bare = name.replace(".", "").isalnum() and self.rng.random() < 0.7
        text = name if is_bare else "`" + name.replace("`", "\\`") + "`"
        return Drawn(text, ATOM, self.rows[name].to_numpy(float))

    def binary(self, sign, left, right):
        binding, function = BINARY[sign]
        first = left.within(binding + (binding == COMPARISON))
        text = first + self.spaced(sign) + right.within(binding + 1)
        return Drawn(text, binding, 1.0 * function(left.value, right.value))

    def condition(self, depth):
        kind = self.rng.choice(["column", "compare", "compare", "join", "join", "not"])
        if depth == 0 or kind == "column":
            return self.column(BOOLEANS)
        if kind == "compare":
            sign = self.rng.choice(["==", "!=", "<", ">="])
            return self.binary(sign, self.number(depth - 1), self.number_or_literal(depth - 1))
        if kind == "not":
            inner = self.number(depth - 1)
            return Drawn("!" + inner.within(NOT), NOT, 1.0 * (inner.value == 0))
        # Two whole numbers alone keep Python's bits, so one side is a condition.
        sides = [self.condition(depth - 1), self.number(depth - 1)]
        return self.binary(self.rng.choice("&|"), *self.rng.sample(sides, 2))

    def number_or_literal(self, depth):
        value = self.rng.randrange(4)
        return self.number(depth) if self.rng.random() < 0.5 else Drawn(str(value), ATOM, value)

    def number(self, depth):
        kind = self.rng.choice(["column", "condition", "binary", "binary", "minus", "log"])
        if depth == 0 or kind == "column":
            return self.column(NUMBERS + BOOLEANS)
        if kind == "condition":
            return self.condition(depth)
        inner = self.number(depth - 1)
        if kind == "minus":
            return Drawn("-" + inner.within(ATOM), SIGN, -inner.value)
        if kind == "log":
            text = f"log(abs({inner.text}) + 1, {self.rng.choice(['2', 'base = 2'])})"
            return Drawn(text, ATOM, np.log2(np.abs(inner.value) + 1))
        return self.binary(self.rng.choice("+-*"), inner, self.number_or_literal(depth - 1))

    def response(self):
        drawn = self.number(3)
        # A plus between two counts is a binomial's two columns.
        if drawn.binding == SUM:
            return self.binary("-", drawn, self.column(NUMBERS))
        return drawn

    def terms(self, depth, factors):
        """A set of terms, each a set of places in `factors`, which grows."""
        if depth == 0 or self.rng.random() < 0.2:
            if self.rng.random() < 0.6:
                drawn = self.column(NUMBERS[1:4])
                key = drawn.text.strip("`")
            else:
                drawn = self.number(3)
                # The constant makes each expression a different one.
                shift = 10 + len(factors)
                key = f"I({drawn.within(PRODUCT)} + {shift})"
                drawn = Drawn(key, ATOM, drawn.value + shift)
            factors[key] = drawn.value
            return Drawn(drawn.text, ATOM, {frozenset([key])})
        sign, left = self.rng.choice("++-*:^"), self.terms(depth - 1, factors)
        if sign == "^":
            return Drawn(f"({left.text})^2", SIGN, left.value | crossed(left.value, left.value))
        right = self.terms(depth - 1, factors)
        if sign == "-" and left.value <= right.value:
            sign = "+"  # R and patsy disagree on products with no terms
        binding, value = {
            "+": (SUM, left.value | right.value),
            "-": (SUM, left.value - right.value),
            "*": (PRODUCT, left.value | right.value | crossed(left.value, right.value)),
            ":": (SIGN, crossed(left.value, right.value)),
        }[sign]
        text = left.within(binding) + self.spaced(sign) + right.within(binding + 1)
        return Drawn(text, binding, value)

    def formula(self):
        """The text, the response, and the columns of the design but for the intercept."""
        response, factors = self.response(), {}
        terms = self.terms(2, factors)
        columns = [np.prod([factors[key] for key in term], axis=0) for term in terms.value]
        return f"{response.text} ~ {terms.text}", response.value, np.column_stack(columns)

    def damaged(self):
        """A formula with a few characters inserted, removed or repeated."""
        text = self.formula()[0]
        pieces = [
            *"()[]{}`'\"\\~+-*/:^|&!.,=<>%#$@;\n\0é ",
            "**",
            "9" * 20,
            "cut(",
            "lambda ",
            "1e",
        ]
        for _ in range(self.rng.randint(1, 3)):
            start = self.rng.randrange(len(text) + 1)
            stop = start + self.rng.randrange(3)
            new = self.rng.choice([*pieces, "", "", text[start:stop] * self.rng.choice([2, 300])])
            text = text[:start] + new + text[stop:]
        return text


def crossed(first, second):
    return {a | b for a, b in itertools.product(first, second)}
