"""A regression table's names, its models side by side, its formats, and its command."""

import csv
import sys
from html.parser import HTMLParser

import docx
import numpy as np
import pytest

from modac import DistributedGLM, regression_table
from modac.cli import main
from modac.errors import OptionError
from tests.publication.test_numbers import ESTIMATE, fit, frame_of, notes_of

TIMES = "\N{MULTIPLICATION SIGN}"
ODD = ["=1+1", "<script>x</script>", r"\input{a}_%$#&", "*a* | [b](c)", "two\nlines\x01", "β ≥ 1"]
SHOWN = [*ODD[:4], "two lines", ODD[5]]


@pytest.mark.parametrize(
    ("term", "name", "rows"),
    [
        ("body_mass", "Body mass", []),
        ("`pH value`", "pH value", []),
        ("np.log(z)", "Z (log)", []),
        ("I(z ** 2)", "Z squared", []),
        ("I(z / 10)", "Z (per 10)", []),
        ("standardize(z)", "Z (per SD)", []),
        ("poly(z, 2)", "Z (polynomial, 2 df)", []),
        ("bs(z, df=4):h", f"Z (spline, 4 df) {TIMES} H", []),
        ("I(z >= 2)", "Z ≥ 2", ["No", "Yes"]),
        ("C(f)", "F", ["1", "2", "3"]),
        ("factor(f, ordered=TRUE)", "F", ["Linear trend", "Quadratic trend"]),
        ("cut(age, c(-Inf, 18, 35, Inf))", "Age", ["Age up to 18", "Age 18 to 35", "Age over 35"]),
        ("cut(age, c(-Inf, 18, Inf), right=FALSE)", "Age", ["Age under 18", "Age 18 or more"]),
        ("cut(body_mass, c(0, 12345, 1e5))", "Body mass", ["0 to 12345", "12345 to 100000"]),
        ("x + x:g", f"X {TIMES} G", ["b vs a", "c vs a"]),
    ],
)
def test_plain_names(data, term, name, rows):
    data = data.assign(body_mass=data.z * 1e4, age=data.z * 15, **{"pH value": data.z})
    assert list(frame_of(fit(f"binomial ~ {term}", data)).loc[name].index) == ["", *rows]


def test_labels_reach_every_place_that_names_a_variable(data):
    results = fit("binomial ~ C(g, Treatment('b')) * log(z) + h + I(x**2)", data)
    labels = {"g": "Arm", "g=b": "Placebo", "z": "Dose", "h[T.yes]": "Smoker", "I(x**2)": "Curve"}
    table = frame_of(results, labels=labels | {"binomial": "Death"})
    rows = [("Arm", "Placebo"), (f"Arm {TIMES} Dose (log)", "a vs Placebo"), ("H", "Smoker")]
    assert {*rows, ("Curve", "")} <= set(table.index)
    assert "Outcome: Death." in table.attrs["notes"][0]
    assert "holds Arm at its baseline (Placebo)" in " ".join(table.attrs["notes"])
    with pytest.raises(OptionError, match=r"no 'g=d' to label. The choices are .*'g'.*'g=c'"):
        regression_table(results, labels={"g=d": "Other"})
    with pytest.raises(OptionError, match="dict of texts"):
        regression_table(results, labels=["Arm"])


def test_renamed_coefficients_and_arrays(data):
    results = fit("binomial ~ g + x", data)
    results.model.exog_names[1:] = ["second", "g[T.c]", "slope"]
    assert list(frame_of(results).index[2:6]) == [("G", k) for k in ("a", "second", "c")] + [
        ("slope", "")
    ]
    exog = np.column_stack([np.ones(len(data)), data.x])
    arrays = DistributedGLM(data.binomial.to_numpy(), exog, "binomial").fit()
    table = frame_of([arrays, fit("binomial ~ x", data)], labels={"x1": "Dose"})
    first, second = (table[title, ESTIMATE] for title in table.columns.unique(0))
    assert first["Intercept", ""] == second["Intercept", ""] != ""
    assert first["Dose", ""] == second["X", ""] != ""


def test_models_share_their_rows_whatever_their_reference(data):
    models = {"A": fit("binomial ~ g", data), "B": fit("binomial ~ x + relevel(g, 'c')", data)}
    table = frame_of(models)
    assert list(table.index.unique("Variable")) == ["Intercept", "X", "G", "Observations", "Events"]
    assert list(table.columns.unique(0)) == ["", "A", "B"]  # the counts come once
    assert table["A", ESTIMATE]["G", "a"] == table["B", ESTIMATE]["G", "c"] == "Reference"
    assert table["A", ESTIMATE]["X", ""] == ""
    for title, results in models.items():
        alone = frame_of(results)[ESTIMATE]
        assert table[title, ESTIMATE][alone.index].tolist() == alone.tolist()


def test_rows_that_differ_in_meaning_are_not_shared(data):
    formulas = "x * g", "x:g", "x * relevel(g, 'c')"
    table = frame_of([fit(f"binomial ~ {formula}", data) for formula in formulas])
    filled = table.xs(ESTIMATE, axis=1, level=1).loc[f"X {TIMES} G"].iloc[1:] != ""
    assert filled.sum(axis=1).tolist() == [1] * 7


def test_models_of_other_rows_or_families_have_their_own_counts_and_notes(data):
    models = [fit("binomial ~ g", data), fit("poisson ~ g", data[:600], "poisson", cov_type="HC3")]
    table = frame_of(models, eform=True)
    assert list(table["Binomial"]) == ["N", "Events", "Odds ratio (95% CI)", "p-value"]
    assert list(table["Poisson"]) == ["N", "Events", "Rate ratio (95% CI)", "p-value"]
    notes = notes_of(models)
    assert "Poisson: Outcome: Poisson. Poisson model with log link, fitted by maximum" in notes
    assert notes.count("robust (HC3)") == notes.count("model-based") == 1


@pytest.mark.parametrize("given", [[], None, ["fit.json"], {"a": 1}])
def test_only_results_are_taken(given):
    with pytest.raises(OptionError, match="results"):
        regression_table(given)


@pytest.fixture
def odd(data):
    data = data.assign(g=np.array(ODD)[data.site])
    return regression_table({ODD[1]: fit("binomial ~ g * x", data)}, labels={"x": ODD[2]})


def test_html_keeps_text(odd, tmp_path):
    class Reader(HTMLParser):
        text, tags = "", frozenset()

        def handle_starttag(self, tag, attrs):
            self.tags |= {tag}

        def handle_data(self, data):
            self.text += data

    odd.save(tmp_path / "t.html")
    page, reader = (tmp_path / "t.html").read_text("utf-8"), Reader()
    reader.feed(page)
    assert "script" not in reader.tags
    assert all(text in reader.text for text in SHOWN)
    assert odd._repr_html_() in page


def test_word_holds_the_cells_and_the_notes(odd, tmp_path):
    odd.save(tmp_path / "t.DOCX")
    document, frame = docx.Document(tmp_path / "t.DOCX"), odd.to_frame()
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert set(SHOWN) <= {row[0] for row in rows}
    cells = [" ".join(row[3].replace("\N{MINUS SIGN}", "-").split()) for row in rows[2:]]
    assert cells == frame.iloc[:, 2].tolist()
    assert document.paragraphs[0].text == frame.attrs["notes"][0]


def test_csv_holds_no_formula(odd, tmp_path):
    odd.save(tmp_path / "t.csv")
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert {len(row) for row in rows} == {5}
    assert not [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))]
    assert set(SHOWN) <= {row[0].lstrip("' ") for row in rows}


def test_markdown_and_latex_keep_text(odd, tmp_path):
    odd.save(tmp_path / "t.md")
    markdown = (tmp_path / "t.md").read_text("utf-8")
    assert r"\*a\* \| \[b\](c)" in markdown
    assert "<script>" not in markdown
    rows = markdown.partition("\n\n")[0].replace(r"\|", "").splitlines()
    assert {row.count("|") for row in rows} == {6}
    odd.save(tmp_path / "t.tex")
    latex = (tmp_path / "t.tex").read_text("ascii")
    assert r"\textbackslash{}input\{a\}\_\%\$\#\&" in latex
    assert r"\input" not in latex


def test_a_long_table_can_break_across_pages(data, tmp_path):
    regression_table(fit("gaussian ~ C(cluster) + g + C(k)", data, None)).save(tmp_path / "t.tex")
    assert r"\begin{longtable}" in (tmp_path / "t.tex").read_text()


def test_a_failed_save_leaves_no_file(odd, tmp_path, monkeypatch):
    with pytest.raises(OptionError, match=r"must end in one of \.tex, \.docx"):
        odd.save(tmp_path / "t.pdf")
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="'word' extra"):
        odd.save(tmp_path / "t.docx")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def saved(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit("binomial ~ g", data).save("crude.json")
    fit("binomial ~ g + x", data, model={"partitions": 4}, rounds=1).save("adjusted.pickle")


def test_the_command_prints_or_writes(saved, capsys):
    line = ["table", "crude.json", "adjusted.pickle", "--eform", "--label", "g=a", "Placebo"]
    assert main(line) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("crude", "adjusted", "Odds ratio", "Placebo"))
    assert "--rounds auto" in " ".join(printed.split())
    for ending in ("tex", "docx", "html", "md", "csv", "txt"):
        assert [main([*line, "-o", f"t.{ending}"]) for _ in range(2)] == [0, 0]


def test_the_command_spares_a_table_that_was_edited_in_word(saved, capsys):
    assert main(["table", "crude.json", "-o", "t.docx"]) == 0
    document = docx.Document("t.docx")
    document.core_properties.last_modified_by = "an author"
    document.save("t.docx")
    assert main(["table", "crude.json", "-o", "t.docx"]) == 2
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ("crude.json -o t.pdf", "must end in"),
        ("crude.json -o crude.json --force", "among this command's inputs"),
        ("crude.json adjusted.pickle --title A", "once for each of the 2 files"),
        ("crude.json --label sex Sex", "The choices are"),
        ("missing.json", "missing.json"),
    ],
)
def test_the_command_names_mistakes(saved, capsys, words, problem):
    assert main(["table", *words.split()]) == 2
    assert problem in capsys.readouterr().err
