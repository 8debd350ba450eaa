"""Timing, and writing a benchmark's tables into the docs, where each figure stands once."""

import re
import time
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def timed(function, repeats=1):
    """The shortest wall time of so many calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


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
