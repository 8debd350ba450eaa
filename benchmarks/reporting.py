"""Timing, and writing a benchmark's tables into the docs, where each figure stands once."""

import contextlib
import functools
import io
import re
import statistics
import time
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
RESULTS = Path(__file__).parent / "results"


def timed(function, repeats=1):
    """The median wall time of so many calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def warm_timed(function, repeats=3, patience=5.0):
    """`timed` after a first call, which may compile. One over `patience` seconds is the last.

    A first call that takes six times as long as that is the only one.
    """
    if (first := timed(function))[0] > 6 * patience:
        return first
    runs = [timed(function)]
    while len(runs) < repeats and runs[-1][0] < patience:
        runs.append(timed(function))
    return statistics.median(seconds for seconds, _ in runs), runs[-1][1]


def quietly_timed(work, *arguments):
    """`warm_timed` for work that prints, with its output discarded."""
    with contextlib.redirect_stdout(io.StringIO()):
        return warm_timed(functools.partial(work, *arguments))


def side_by_side(functions, repeats=3):
    """`timed` for several functions, called in turn so that the machine's moods hit all alike."""
    for function in functions[:1]:
        function()  # compiles, and fills the page cache
    runs = [[timed(function) for function in functions] for _ in range(repeats)]
    return [
        (statistics.median(t for t, _ in each), each[-1][1]) for each in zip(*runs, strict=True)
    ]


def publish(page, name, header, rows):
    """Print a table, and put it between its markers in a docs page."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    path = DOCS / page
    text, count = re.subn(
        rf"(<!-- {name} -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}{table}\n{match[2]}",
        path.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if count != 1:
        raise LookupError(f"{path} has no marker for {name}")
    path.write_text(text, encoding="utf-8")
