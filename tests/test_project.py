"""The README, the docs' examples, the notebooks, the package's layout, and installing it."""

import ast
import collections
import contextlib
import doctest
import importlib
import inspect
import io
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import docutils.core
import nbclient
import nbformat
import pytest

import modac
from modac.results.mixed import MixedResults

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.mark.parametrize(
    "page", [p for p in PAGES if ">>>" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8").replace("```", "")
    test = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner(optionflags=FLAGS).run(test).failed == 0


@pytest.mark.parametrize(
    "path",
    [p for p in sorted((ROOT / "modac").rglob("*.py")) if ">>> " in p.read_text("utf-8")],
    ids=lambda p: f"{p.parent.name}/{p.name}",
)
def test_docstring_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    outcome = doctest.testmod(module, optionflags=FLAGS)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


def test_the_papers_equations_lead_to_functions():
    text = (ROOT / "docs" / "mathematics.md").read_text("utf-8")
    names = re.findall(r"\| `([\w.]+)\.(\w+)` \|$", text, re.MULTILINE)
    assert len(names) == 12
    for module, name in names:
        assert callable(getattr(importlib.import_module(f"modac.{module}"), name))


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {modac.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {modac.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_the_readme_renders_and_links_lead_somewhere():
    with contextlib.redirect_stderr(io.StringIO()) as problems:
        docutils.core.publish_doctree(PAGES[0].read_text("utf-8"))
    assert problems.getvalue() == ""
    for page in (*PAGES, ROOT / "CONTRIBUTING.md"):
        for target in re.findall(
            r"(?:\]\(|<)([\w./-]+\.(?:md|rst|png|ipynb|json))", page.read_text("utf-8")
        ):
            assert (page.parent / target).exists(), (page.name, target)
    assert all(f"docs/{page.name}" in PAGES[0].read_text("utf-8") for page in PAGES[1:])


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_notebooks_have_outputs_and_run(path):
    notebook = nbformat.read(path, 4)
    assert any(cell.get("outputs") for cell in notebook.cells)
    client = nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": str(path.parent)}}
    )
    client.execute()


# Each may import only those before it, so no two can import each other.
LAYERS = [
    *("errors", "numerics", "glm", "lasso", "curvature", "method", "mixed", "likelihoods"),
    *("tables", "design", "sources", "fitting", "inference", "storage", "results", "density"),
    *("matching", "combiner", "publication"),
    *("model", "sites", "simulation", "__init__", "cli", "__main__"),
]
SOURCES = {
    path.relative_to(ROOT / "modac"): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "modac").rglob("*.py")
}


def upward_imports(path, tree):
    own = LAYERS.index(path.parts[0].removesuffix(".py"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for top, inner, *_ in ((prefix + alias.name + ".").split(".") for alias in node.names):
                layer = LAYERS.index(inner if inner in LAYERS else "__init__")
                if (top == "modac" and layer > own) or getattr(node, "level", 0):
                    yield inner
                if own <= LAYERS.index("likelihoods") and top in ("pandas", "pyarrow", "patsy"):
                    yield top


def test_imports_run_one_way():
    for path, tree in SOURCES.items():
        assert not list(upward_imports(path, tree)), path


@pytest.mark.parametrize(
    "line", ["from modac.lasso import Penalty", "import modac.curvature.sketch", "import pandas"]
)
def test_the_layer_test_sees_an_import_that_runs_up(line):
    assert list(upward_imports(Path("glm/newton.py"), ast.parse(f"def f():\n    {line}")))


@pytest.mark.parametrize("folder", ["sources", "numerics"])
def test_no_other_code_tests_the_kind_of_a_source_or_a_matrix(folder):
    inside = {path: path.parts[0] == folder for path in SOURCES}
    classes = (n for path in SOURCES if inside[path] for n in ast.walk(SOURCES[path]))
    names = {node.name for node in classes if isinstance(node, ast.ClassDef)}
    names -= {"Quadratic", "GroupTotals", "MatrixCovariance", "FactoredCovariance"}
    for path in (path for path in SOURCES if not inside[path]):
        for node in ast.walk(SOURCES[path]):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                tested = re.sub(r"\bast\.\w+", "", ast.unparse(node.args[1]))  # ast has a Store too
                assert names.isdisjoint(re.findall(r"\w+", tested)), path


def test_no_folder_has_too_many_files_to_take_in():
    assert max(collections.Counter(path.parent for path in SOURCES).values()) <= 20


def test_a_class_name_means_one_thing():
    names = collections.Counter(
        node.name
        for tree in SOURCES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_public_names_are_documented():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    owners = modac.DistributedGLM, modac.ConfidenceDensity, modac.DistributedGLMResults
    for owner in (*owners, MixedResults):
        for name, member in inspect.getmembers(owner):
            function = getattr(member, "fget", member)
            if not name.startswith("_") and str(getattr(function, "__module__", "")).startswith(
                "modac"
            ):
                assert re.search(rf"`{name}\b", reference), name
                about = "".join(kind.__doc__ or "" for kind in owner.__mro__[:2])
                assert function.__doc__ or re.search(rf"\b{name}\b", about), name


def run(*command, **options):
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.skipif(os.name != "posix" or not shutil.which("git"), reason="needs git and POSIX")
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_runs_where_it_is_installed_read_only(way, tmp_path):
    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "modac", source / "modac", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.rst", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if way == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", source)
        (what,) = (source / "dist").glob("*.whl")
    else:
        identity = ("-c", "user.name=modac", "-c", "user.email=modac@example.org")
        for step in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
            run("git", *step, cwd=source)
        what = f"git+{source.as_uri()}"
    options = [
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--no-compile",
        "--target",
        target,
    ]
    run(sys.executable, "-m", "pip", "install", *options, what)
    assert (target / "modac" / "py.typed").exists()

    # Permissions do not bind root, so a file takes the place of each folder that a cache needs.
    for package in (target / "modac").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if way == "wheel" else home.touch()
    env = {
        "PATH": os.environ["PATH"],
        "HOME": str(home),
        "PYTHONPATH": f"{target}:{sysconfig.get_path('purelib')}",
        "MODAC_ALWAYS_COMPILE": "1",
    }
    # -S keeps the checkout's own installation out of reach.
    output = run(sys.executable, "-S", target / "bin" / "modac", "demo", cwd=tmp_path, env=env)
    assert "(converged)" in output
    assert "Wald test" in output
    assert way == "git" or list(home.rglob("*.nbi")), "the kernels were not cached for the user"
