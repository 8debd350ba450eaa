"""Seeded inputs for the parsers of text files, folders' keys and files of estimates.

Each case writes what it knows in a random style, and asserts that modac reads that or raises a
ModacError. It returns whether the input was read. The tests run a few seeds. For more, each under
a cap on time and memory: ``python -m tests.sources.fuzz COUNT [CASE ...]``.
"""

import contextlib
import csv
import io
import random
import sys
import tempfile
import warnings
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from modac import ConfidenceDensity
from modac.errors import ModacError
from modac.sources.execution import Execution
from modac.sources.files.finding.hive import hive_values
from modac.sources.files.options import Request
from modac.sources.files.pieces import Files

SECONDS, BYTES = 10, 3 * 2**30
PARTS = ["a", "Zoë", "b c", ",", ";", "\t", "|", '"', "'", "\n", "\\", "#", "1", "2,5", ".", "="]


def read(path, names):
    files = Files([path], Request(frozenset(names), frozenset(["g"])))
    files.prepare(names, Execution())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frames = [frame for piece in files.pieces(names, Execution()) for frame in piece.frames]
    return pd.concat(frames) if frames else pd.DataFrame(columns=names)


def word(rng):
    """A text that starts with a letter, so that it is neither a number nor missing."""
    return ("w" + "".join(rng.choices(PARTS, k=rng.choice([0, 0, 1, 2, 4])))).strip()


def as_text(rng, rows, delimiter):
    out = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(out, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(rows)
    return out.getvalue()


def as_bytes(rng, text):
    text = text.removesuffix(rng.choice(["", "\n"])).replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 6)):
        start = rng.randrange(len(data) + 1)
        stop = start + rng.choice([0, 1, 1, 10, len(data)])
        filler = rng.choice([b"", b'"', b"\n", b",", b" ", b"\0", b"\\", b"9", rng.randbytes(2)])
        data[start:stop] = filler * rng.choice([1, 1, 1, 3, 5000])
    return bytes(data)


def text_table(rng):
    """A table's known columns, and its file."""
    n, delimiter = rng.choice([1, 2, 3, 8, 40]), rng.choice(",,;\t| ")
    mark, digits = rng.choice("..,"), rng.choice([0, 1, 2, 3, 6])
    scale = rng.choice([1, 30, 5000])
    known = {
        "y": [rng.randint(-3, 2000) for _ in range(n)],
        "x": [round(rng.gauss(0, scale), digits) if rng.random() > 0.1 else None for _ in range(n)],
        "g": [word(rng) for _ in range(n)],
    }
    gap = rng.choice(["NA", "."] if delimiter == " " else ["", "NA", ".", "NULL"])
    cells = known | {
        "x": [gap if v is None else f"{v:.{digits}f}".replace(".", mark) for v in known["x"]]
    }
    cells |= {f"n{word(rng)}{j}": [word(rng) for _ in range(n)] for j in range(rng.randint(0, 2))}
    header = rng.sample(list(cells), len(cells))
    rows = [header, *map(list, zip(*(cells[name] for name in header), strict=True))]
    style = rng.choice(["plain", "plain", "row names", "last delimiter", "empty rows"])
    if style == "row names":
        rows = [[""] * rng.randint(0, 1) + header] + [[f"r{i}", *r] for i, r in enumerate(rows[1:])]
    elif style == "last delimiter":
        rows = [row + [""] for row in rows]  # noqa: RUF005
    elif style == "empty rows":
        rows.insert(rng.randint(1, len(rows)), [""] * rng.choice([0, len(header)]))
    title = rng.choice(["", "", "Visits, 2024; all sites\n\n", f"sep={delimiter}\n"])
    return known, as_bytes(rng, title + as_text(rng, rows, delimiter))


def text_file(rng, folder):
    known, content = text_table(rng)
    (folder / "a.csv").write_bytes(content)
    frame = read(folder / "a.csv", list(known))
    assert frame.g.tolist() == known["g"]
    assert frame.y.tolist() == known["y"]
    assert_allclose(frame.x.astype(float), np.array(known["x"], float), 1e-12)


def damaged_text_file(rng, folder):
    known, content = text_table(rng)
    (folder / "a.csv").write_bytes(damaged(rng, content))
    read(folder / "a.csv", list(known))


KEYS = ["1", "1.0", "01", "-0", "0", "250.1", "250.10", "1e3", "1000", "1e999", "9" * 19, "9" * 20]
KEYS += ["9007199254740993", "9007199254740992", "0.5", "NA", "nan", "NULL", "true", "a", "A"]
KEYS += ["08:00", "a/b", "a=b", "50%", "%41", "é", " ", "+1", "١", "1_0", "..", "inf"]  # noqa: RUF001


def folder_keys(rng, folder):
    words = rng.sample(KEYS, rng.randint(1, 4))
    is_factor = rng.random() < 0.5
    request = Request(labels=frozenset(["g"] * is_factor))
    hives = hive_values([("top", f"g={quote(one, safe='')}") for one in words], request)
    values = [hive["g"] for hive in hives]
    if any(isinstance(value, str) for value in values):
        assert values == words
        return
    kept = {one: value for one, value in zip(words, values, strict=True) if value is not None}
    assert set(words) - set(kept) <= (set() if is_factor else {"NA", "nan", "NULL"})
    for one, value in kept.items():
        assert value is True if one == "true" else value == type(value)(one) and np.isfinite(value)
    distinct = set(kept) - ({"1.0"} if "1" in kept and not is_factor else set())
    assert len(set(kept.values())) == len(distinct)


# Each name, and the title that R's data.frame() gives its column.
NAMES = {"(Intercept)": "X.Intercept.", "x": "x", "z": "z", "t": "t", "x:z": "x.z", "é": "é"}
NAMES |= {"I(x^2)": "I.x.2.", "gNew York": "gNew.York", "bs(x, 3)1": "bs.x..3.1", "se": "se"}


def estimate_table(rng):
    """An estimate, its covariance, and their file."""
    names = rng.sample(list(NAMES), rng.randint(1, 5))
    numbers = np.random.default_rng(rng.randrange(2**32))
    root = numbers.normal(size=(len(names), 20)) * 10.0 ** numbers.integers(-4, 4, (len(names), 1))
    mean, cov = pd.Series(numbers.normal(size=len(names)), names), root @ root.T
    delimiter, mark, half = rng.choice(",;\t "), rng.choice("..,"), rng.choice([0, 0, 1, -1])
    blank = "." if delimiter == " " else rng.choice(["", ".", "NA"])
    order = rng.sample(range(len(names)), len(names))
    titles = NAMES if rng.random() < 0.5 else {name: name for name in names}
    rows = [[rng.choice(["", "term"]), "estimate", *(titles[names[j]] for j in order)]]
    for i, name in enumerate(names):
        cells = [repr(float(value)).replace(".", mark) for value in (mean[name], *cov[i])]
        rows.append(
            [name, cells[0], *(blank if half * (j - i) > 0 else cells[j + 1] for j in order)]
        )
    style = rng.choice(["plain", "row numbers", "margins", "title"])
    if style == "row numbers":
        rows = [[str(i or ""), *row] for i, row in enumerate(rows)]
    elif style == "margins" and delimiter != " ":
        rows = [["", *row, "", ""] for row in [[""] * len(rows[0]), *rows, [""] * len(rows[0])]]
    elif style == "title":
        rows = [["Model 1"], [], *rows, [], ["From the registry"]]
    return mean, cov, as_bytes(rng, as_text(rng, rows, delimiter))


def estimate_file(rng, folder):
    mean, cov, content = estimate_table(rng)
    (folder / "a.csv").write_bytes(content)
    density = ConfidenceDensity.load(folder / "a.csv")
    assert density.names == list(mean.index)
    assert_allclose(density.mean, mean)
    assert_allclose(density.cov, cov, 1e-6)


def damaged_estimate_file(rng, folder):
    (folder / "a.csv").write_bytes(damaged(rng, estimate_table(rng)[2]))
    ConfidenceDensity.load(folder / "a.csv")


CASES = {
    case.__name__: case
    for case in (text_file, damaged_text_file, folder_keys, estimate_file, damaged_estimate_file)
}


def is_read(case, seed, folder):
    with contextlib.suppress(ModacError):
        CASES[case](random.Random(seed), folder)
        return True
    return False


def main(count, *cases):
    import resource
    import signal

    def give_up(*_):
        raise SystemExit(f"over {SECONDS} seconds")  # which no reader takes for a fault of the file

    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    signal.signal(signal.SIGALRM, give_up)
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for case in cases or CASES:
            read_count = 0
            for seed in range(int(count)):
                signal.alarm(SECONDS)
                try:
                    read_count += is_read(case, seed, Path(folder))
                except (Exception, SystemExit) as error:
                    failures += 1
                    print(f"{case}, seed {seed}: {error!r:.200}")
            print(f"{case}: {read_count} of {count} were read")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
