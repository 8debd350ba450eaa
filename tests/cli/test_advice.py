"""At the shell, advice names flags, and following it works."""

import functools
import inspect
import re
import shlex
from pathlib import Path

import pytest

from modac import DistributedGLM, sites
from modac.cli import main, modac
from modac.cli.advice import FLAGS, Wording
from tests.cli.messages import messages

COMMANDS = {
    name: {flag for one in command.params for flag in (*one.opts, *one.secondary_opts)}
    for name, command in modac.commands.items()
}
EVERY_FLAG = set().union(*COMMANDS.values()) | {"--help"}

# A message may advise these as they are. They are written in a formula, at the shell too.
IN_FORMULAS = {"df", "knots", "lower_bound", "upper_bound", "labels", "levels"}
# These belong to calls that no command makes.
ONLY_IN_PYTHON = {
    *(
        "at",
        "average",
        "count",
        "cov",
        "crit",
        "dummy",
        "format",
        "hypothesis",
        "maxiter",
        "observed",
    ),
    *("by", "data", "obs", "transform", "variables"),
}


def reworded(text, command="fit", typed=()):
    return Wording(command, COMMANDS, typed)(text)


@functools.cache
def at_the_shell():
    return [(path, reworded(text)) for path, text in messages()]


def outside_code(text):
    """Without quotations, and without the arguments of calls such as a formula's."""
    return re.sub(r"(?<!\w)'[^']*'|(?<=\w)\((?:[^()]|\([^()]*\))*\)", "", text)


def test_no_message_advises_an_argument_that_the_shell_lacks():
    """If this fails, add the argument to FLAGS in cli/advice.py, or to a set above."""
    left = [
        (path, name)
        for path, text in at_the_shell()
        if not text.endswith("{")  # the first half of a dict
        for name in re.findall(r"\b([A-Za-z]\w*)=(?!=)", outside_code(text))
        if name not in IN_FORMULAS | ONLY_IN_PYTHON
    ]
    assert left == []


def test_no_message_advises_an_argument_by_its_bare_name():
    names = "|".join(name for name in FLAGS if "_" in name)
    advice = rf"\b(?i:use|pass|give|set|add|raise|lower|drop|try|with|out) (?:an? \w+ )?({names})\b"
    assert [(path, text) for path, text in at_the_shell() if re.search(advice, text)] == []


def test_every_flag_that_is_advised_exists():
    named = {
        flag for _, text in at_the_shell() for flag in re.findall(r" (--[a-z][a-z\d-]+)", text)
    }
    assert named | set(FLAGS.values()) <= EVERY_FLAG


def test_every_argument_that_has_a_flag_is_known():
    calls = DistributedGLM.from_formula, DistributedGLM.fit, sites.scan, sites.plan, sites.site
    arguments = {name for call in calls for name in inspect.signature(call).parameters}
    flagged = {name for name in arguments if f"--{name.replace('_', '-')}" in EVERY_FLAG}
    assert flagged - set(FLAGS) == {"levels"}  # which messages use for the formula's own


@pytest.mark.parametrize(
    ("command", "python", "shell"),
    [
        (
            "fit",
            "Use use_t=True, and see conf_int_re().",
            "Use --use-t, and see the table of random effects.",
        ),
        ("fit", "Use scale='X2' or cov_type='HC0'.", "Use --scale X2 or --cov-type HC0."),
        ("fit", "More: fit(rounds='auto'), or", "More: --rounds auto, or"),
        ("fit", "Fit with reml=False, or use scale=None.", "Fit with --ml, or use no --scale."),
        ("fit", "partitions=1,000 is too many.", "--partitions 1000 is too many."),
        ("fit", "Name it in partitions=.", "Name it in --partition-by."),
        ("fit", "Use cov_kwds={'groups': ['a', 'b c']}.", "Use --cluster a --cluster 'b c'."),
        ("fit", "as in NegativeBinomial(alpha=0.5).", "as in --family negative_binomial:0.5."),
        ("fit", "alpha, L1_wt and adaptive tune it.", "--alpha, --l1-wt and --adaptive tune it."),
        ("fit", "Drop ridge, or use L1_wt above 0.", "Drop --ridge, or use --l1-wt above 0."),
        ("fit", "Else use marginal_effects.", "Else use marginal_effects in Python."),
        (
            "fit",
            "Pass file_options={'types': {'a b': 'number'}} or --number.",
            "Pass --number 'a b'.",
        ),
        ("fit", "No column 'w' for var_weights.", "No column 'w' for --var-weights."),
        (
            "fit",
            "Test with fit_constrained(...).score_test(observed=False).",
            "Test with fit_constrained(...).score_test(observed=False) in Python.",
        ),
        ("site", "with file_options={'na_values': ...} or --na; or", "with --na; or"),
        ("site", "or pass missing='drop'.", "or pass modac plan --missing drop."),
        ("combine", "Use cov_type='HC0'.", "Use modac plan --cov-type HC0."),
        ("predict", "Pass random=False.", "Pass --no-random."),
    ],
)
def test_advice_becomes_flags(command, python, shell):
    assert reworded(python, command) == shell


@pytest.mark.parametrize(
    "text",
    [
        "There is no column 'use_t=True', nor \"it's rounds=1\", nor `seed=1`.",
        "The site's term scale(x, scale=False) or C(g, Treatment(name='a')) is constant.",
        "g[T.method='meta'] and I((a == 1) & (alpha==2)) are aliased.",
        "/data/my seed=1 run/a.csv: it is empty.",
        "seed=1/a.csv, in/seed=2, method=meta, C:\\seed=3 and seed=4.csv are empty.",
        "min_count has 900 levels; on this scale the rounds must end.",
        "It is aliased with min_count(x, seed=1) or age_at[0].",
        "Give knots= to choose them, or use cr().",
    ],
)
def test_the_users_text_stays_as_it_is(text):
    assert reworded(text) == text


def test_what_was_typed_stays_as_it_is():
    typed = ["y ~ x + use_t", "seed=1", "rounds"]
    text = "The folder seed=1 is empty. use_t must vary. Compare with use_t."
    assert reworded(text, typed=typed) == text
    assert reworded("Use use_t=True or rounds=1.", typed=typed) == "Use --use-t or --rounds 1."


@pytest.fixture
def run(capsys, tmp_path, data, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.assign(spread=data.poisson**2, pad=data.k.map("{:03}".format)).to_csv("a.csv", index=False)

    def call(line):
        status, (out, err) = main(shlex.split(line)), capsys.readouterr()
        return status, " ".join((out + err).split())

    return call


@pytest.mark.parametrize(
    ("line", "problem", "advice"),
    [
        ("fit 'spread ~ x' a.csv --family poisson", "Overdispersion", "--scale X2"),
        (
            "fit 'spread ~ x' a.csv --family poisson --format csv",
            "Overdispersion",
            "--cov-type HC0",
        ),
        (
            "fit 'spread ~ x' a.csv --family poisson --format json",
            "Overdispersion",
            "--family negative_binomial",
        ),
        ("fit 'gaussian ~ x + (1 | site)' a.csv", "--use-t", "--use-t"),
        ("fit 'gaussian ~ pad' a.csv", "leading zeros", "--number pad"),
        (
            "fit 'poisson ~ x' a.csv --family poisson --votes 1 --partitions 3",
            "only to",
            "--method vote",
        ),
        (
            "fit 'spread ~ x' a.csv --family negative_binomial --rounds 1",
            "several passes",
            "--rounds auto",
        ),
    ],
)
def test_following_the_advice_works(run, line, problem, advice):
    _, said = run(line)
    assert problem in said
    assert advice in said
    assert not re.search(r"\w=['TF{]", said)
    status, said = run(f"{line} {advice}")
    assert status == 0
    assert problem not in said


def test_following_the_advice_of_predict_works(run, data):
    run("fit 'poisson ~ x + (1 | site)' a.csv --family poisson --exposure time --save m.json")
    data.drop(columns="time").assign(site="new").to_csv("new.csv", index=False)
    line = "predict m.json new.csv -o out.csv"
    for advice in ("--exposure 1", "--no-random"):
        status, said = run(line)
        assert (status, advice in said) == (2, True)
        line += f" {advice}"
    assert run(line)[0] == 0


def test_a_studys_notes_name_the_flags_of_its_plan(run):
    run("plan 'spread ~ x' --family poisson -o 0.json")
    for k in range(5):
        run(f"site {k}.json a.csv -o s.json --record record")
        _, said = run(f"combine s.json --next {k + 1}.json")
    assert "modac plan --scale X2" in said
    run("combine s.json --report report.html")
    assert "modac plan --scale X2" in Path("report.html").read_text("utf-8")


def test_combine_advises_its_own_flag_only_where_it_would_take_it(run, data):
    run("plan 'gaussian ~ x + (1 | site)' -o plan.json")
    for name, rows in data.groupby("site"):
        sites.site("plan.json", rows, name=name, record=False).save(f"sent-{name}.json")
    assert "Use --use-t" in run("combine sent-*")[1]
    assert "Use modac plan --use-t" in run("combine sent-* --table1")[1]
    status, said = run("combine sent-* --use-t")
    assert (status, "--use-t" in said) == (0, False)


def test_a_repeated_flag_is_never_dropped_in_silence(run):
    repeated = 0
    for name, command in modac.commands.items():
        for option in command.params:
            if option.opts[0].startswith("-") and not (option.multiple or option.is_flag):
                values = getattr(option.type, "choices", ["1", "2"])[:2]
                words = [w for v in values for w in (option.opts[0], *[v] * option.nargs)]
                needed = ["-o", "no/2"] * (option.name != "out" and "-o" in COMMANDS[name])
                given = [one.name for one in command.params if not one.opts[0].startswith("-")]
                _, said = run(shlex.join([name, *given, *needed, *words]))
                assert ("more than once" in said) == (option.name != "cluster"), words
                repeated += 1
    assert repeated > 50


def test_repeats_that_lose_nothing_are_quiet(run):
    _, said = run(
        "fit 'gaussian ~ x' a.csv --weights w --var-weights w --use-t --use-t --na a --na b"
    )
    assert "warning" not in said
    _, said = run(
        "fit 'gaussian ~ x' a.csv --weights w --var-weights time --progress --no-progress"
    )
    assert "--var-weights is given more than once, but only the last counts: 'time'." in said
    assert "only the last counts: --no-progress." in said


def test_a_third_way_of_clustering_is_refused(run):
    status, said = run("fit 'gaussian ~ x' a.csv --cluster site --cluster g --second-cluster k")
    assert (status, "one way or two" in said) == (2, True)
    assert run("plan 'gaussian ~ x' --cluster site --cluster g -o plan.json")[0] == 2
