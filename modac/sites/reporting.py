"""A study's report: one HTML page that needs no other file."""

import io
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from modac.errors import ModacError, silenced
from modac.inference.effects.ratios import NO_RATIO, scale_of
from modac.inference.partitions.table_one import table_one_cells
from modac.sites.coordinator import Exchange, SiteSummaries
from modac.storage import files
from modac.tables.markup import html_table, html_text

_MOST_PLOTS = 24
# matplotlib has one set of settings and of figures, so reports in threads take turns to draw.
_drawing = threading.Lock()
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 70rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem; }
h3 { font-family: ui-monospace, monospace; font-size: 1rem; }
.wide { overflow: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .2rem .7rem; text-align: right; white-space: nowrap; }
th:first-child { text-align: left; position: sticky; left: 0; background: inherit; }
tr { background: white; }
tr:nth-child(even) { background: #f4f5f7; }
tr:first-child th { border-bottom: 1px solid #555; white-space: normal; vertical-align: bottom; }
.checks { border-left: 4px solid #c2410c; background: #fff7ed; padding: .6rem 1rem .6rem 2rem; }
.clear { border-left: 4px solid #15803d; background: #f0fdf4; padding: .6rem 1rem; }
.note { color: #555; font-size: .9rem; margin: .3rem 0; }
svg { max-width: 100%; height: auto; display: block; margin: 1.5rem 0; }
"""


def report(summaries: SiteSummaries, path: str | os.PathLike[str]) -> None:
    """At the coordinator: write one round's checks, Table 1, estimates and plots as a web page.

    Parameters
    ----------
    summaries : list of ConfidenceDensity or of paths
    path : str or path
        The HTML file to write. It holds its own styles and plots, and no script.

    Examples
    --------
    >>> from modac import simulate, sites
    >>> data, truth = simulate(2000, 3, nonzeros=2)
    >>> plan = sites.plan("y ~ x1 + x2", family="binomial")
    >>> sent = [sites.site(plan, data[k::2], name=f"site {k}") for k in (0, 1)]
    >>> sites.report(sent, "report.html")
    """
    write_report(Exchange(summaries), path)


def write_report(
    exchange: Exchange, path: str | os.PathLike[str], reword: Callable[[str], str] = str
) -> None:
    """`reword` gets each warning and note, so that a command's report can advise flags."""
    with silenced():  # the page has the warnings
        body = "\n".join(_sections(exchange, reword))
    policy = "default-src 'none'; style-src 'unsafe-inline'"
    head = [
        '<meta charset="utf-8">',
        '<meta name="generator" content="modac report">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        f"<title>Study report</title><style>{_STYLE}</style>",
    ]
    lines = [
        '<!doctype html><html lang="en"><head>',
        *head,
        "</head><body>",
        body,
        "</body></html>",
    ]
    files.write_bytes(path, "\n".join(lines).encode())


def _tag(name: str, text: str, kind: str = "") -> str:
    style = f' class="{kind}"' * bool(kind)
    return f"<{name}{style}>{html_text(text)}</{name}>"


def _number(value: float) -> str:
    return f"{value:,.1f}" if abs(value) >= 1000 else f"{value:.4g}"


def _pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _percentage(value: float) -> str:
    return f"{value:.0%}"


def _cell(value: Any, written: Callable[[float], str]) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else written(value)


def _table(
    frame: pd.DataFrame, first: str, formats: Mapping[str, Callable[[float], str]] | None = None
) -> str:
    """A table whose labels have the heading `first`. Columns not in `formats` are plain numbers.

    No format is guessed from a column's name, since that may be one of the user's.
    """
    by_column = [(formats or {}).get(column, _number) for column in frame.columns]
    rows = [[str(label), *map(_cell, values, by_column)] for label, *values in frame.itertuples()]
    return f'<div class="wide">{html_table([[first, *frame.columns], *rows], None, True)}</div>'


def _sections(exchange: Exchange, reword: Callable[[str], str]) -> Iterator[str]:
    models = exchange.results
    main, names = next(iter(models.values())), exchange.sites
    yield "<h1>Study report</h1>"
    subset = f" where {exchange.subset}" if exchange.subset else ""
    yield _tag("p", f"Round {main.rounds}: {main.nobs:,} rows{subset} at {len(names)} sites.")
    yield _tag("p", reword(exchange.advice()[1]))

    yield "<h2>Checks</h2>"
    items = "".join(_tag("li", reword(text)) for text in exchange.warnings)
    clear = "No check found anything. They cannot find every mistake, so read Table 1 too."
    yield f'<ul class="checks">{items}</ul>' if items else _tag("p", clear, "clear")

    yield "<h2>Table 1</h2>"
    yield _table(table_one_cells(main.table1), "site")
    yield _tag("p", "An empty cell is one that the site has withheld.", "note")

    yield "<h2>Estimates</h2>"
    for formula, results in models.items():
        yield _tag("h3", formula)
        yield from _estimates(results, reword)
    if len(tests := exchange.nested_tests()):
        yield "<h3>Likelihood-ratio tests</h3>"
        yield _table(tests.rename(columns={"pvalue": "p"}), "model", {"p": _pvalue})

    yield "<h2>Heterogeneity</h2>"
    for formula, results in models.items():
        yield _tag("h3", formula)
        yield from _heterogeneity(results, reword)

    yield "<h2>Forest plots</h2>"
    try:
        with _drawing:
            plots = list(_plots(exchange))
    except ImportError as error:
        plots = [_tag("p", str(error), "note")]
    yield from plots


def _has_ratios(results: Any) -> bool:
    return scale_of(results._spec) != NO_RATIO


def _estimates(results: Any, reword: Callable[[str], str]) -> Iterator[str]:
    eform = _has_ratios(results)
    table = results._coefficients(None, 0.05, eform)
    table.columns = [table.columns[0], "SE", table.columns[2], "p", "95% from", "to"]
    yield _table(table, "term", {"p": _pvalue})
    if hasattr(results, "cov_re"):
        yield _table(results.conf_int_re(), "random effects")
    if hasattr(results, "varying_params"):
        yield _table(results.varying_params, "each site's own")
    titles = {"deviance": "Deviance", "llf": "Log-likelihood", "aic": "AIC"}
    known = [f"{t} {getattr(results, n):,.2f}." for n, t in titles.items() if hasattr(results, n)]
    notes = [n for n in results._notes(eform) if not n.startswith(("Warning", "The results rest"))]
    yield from (_tag("p", reword(note), "note") for note in [" ".join(known), *notes] if note)


def _heterogeneity(results: Any, reword: Callable[[str], str]) -> Iterator[str]:
    try:
        test = results.heterogeneity()
    except ModacError as error:
        yield _tag("p", reword(str(error)), "note")
        return
    yield _tag("p", f"{test._headline()}.")
    names = {"statistic": "Q", "pvalue": "p", "i2": "I²", "tau2": "τ²"}
    yield _table(test.terms.rename(columns=names), "term", {"p": _pvalue, "I²": _percentage})


def _plots(exchange: Exchange) -> Iterator[str]:
    for formula, results in exchange.results.items():
        spec = results._spec
        is_slope = (spec.constant_coef[spec.shared] == 0) & np.isfinite(results.params.to_numpy())
        names = spec.pick(is_slope) or spec.names[:1]
        yield _tag("h3", formula)
        for name in names[:_MOST_PLOTS]:
            yield _svg(results.plot_forest(name, eform=_has_ratios(results)))
        if len(names) > _MOST_PLOTS:
            yield _tag("p", f"Only {_MOST_PLOTS} are shown. Use --forest for the others.", "note")
    calibrated = {f: r for f, r in exchange.results.items() if r._has_site_calibration}
    yield "<h2>Calibration</h2>" * bool(calibrated)
    for formula, results in calibrated.items():
        yield _tag("h3", formula)
        yield _svg(results.plot_calibration())


def _svg(figure: Any) -> str:
    """Text stays text, which matplotlib escapes."""
    from matplotlib import pyplot

    out, unsaid = io.StringIO(), dict.fromkeys(("Creator", "Date", "Format", "Type"))
    # The browser draws the glyphs that matplotlib lacks. This filter covers no other module.
    warnings.filterwarnings("ignore", "Glyph", module=re.escape(__name__))
    with pyplot.rc_context({"svg.fonttype": "none", "svg.hashsalt": "modac"}):
        figure.savefig(out, format="svg", metadata=unsaid)
    pyplot.close(figure)
    text = out.getvalue()
    return re.sub(r' xmlns(:xlink)?="[^"]*"', "", text[text.index("<svg") :], count=2)
