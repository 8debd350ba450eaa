"""Reword the library's messages for the shell, so that their advice names flags.

The library advises in Python's terms, as in ``Use cov_type='HC0'.`` Every error, warning and note
that a command prints goes through `Wording`, which makes that ``Use --cov-type HC0.``
"""

import ast
import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from modac.method.defaults import DEFAULTS

# The Python arguments that have a flag. As a rule the flag is the same word, with hyphens.
_ARGUMENTS = (
    *DEFAULTS,
    *("family", "link", "offset", "exposure", "freq_weights", "var_weights", "missing"),
    *("partitions", "random", "varying", "nodes", "progress", "eform", "contrast", "absorb"),
    *("also", "subset", "compatible", "name", "min_count", "max_ratio", "allow_extremes"),
    *("strict", "record", "encoding", "delimiter", "decimal", "sheet", "skip_rows"),
)
FLAGS = {name: "--" + name.lower().replace("_", "-") for name in _ARGUMENTS} | {
    "cov_kwds": "--cluster",
    "groups": "--cluster",
    "n_jobs": "--jobs",
    "na_values": "--na",
    "reml": "--ml",
    "types": "--number",
}
_SECOND_FLAGS = {"partitions": "--partition-by", "types": "--text"}
# Settings whose flag takes no value, though the argument's value is not True.
_SWITCHES = {"random=False": "--no-random", "reml=False": "--ml", "progress=False": "--no-progress"}
# What stands at the shell for a member of the results. Any other is said to be in Python.
_MEMBERS = {
    "conf_int_re": "the table of random effects",
    "varying_params": "the table of each partition's own terms",
    "heterogeneity": "--heterogeneity",
    "wald_test": "--test",
}
# Where the running command lacks a flag, the first of these commands that has it is named.
_STUDY = ("plan", "site", "scan", "combine")
_ONE_MACHINE = ("fit", "predict")

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NAME = "|".join(sorted(FLAGS, key=len, reverse=True))
_DICT = rf"\{{(?:{_QUOTED}|[^{{}}]|\{{(?:{_QUOTED}|[^{{}}])*+\}})*+\}}"
_VALUE = rf"{_QUOTED}|{_DICT}|\[[^][]*\]|True|False|None|-?[\d,.]*\d(?:e[-+]?\d+)?|<\w+>|\.\.\."
# Advice is a whole word, and so no part of a path such as seed=1/a.csv.
_START, _END = r"(?<![\w./\\=-])", r"(?![\w/\\=]|\.\w)"
_SETTING = rf"(?:{_NAME})=(?:{_VALUE})?"
_NAMES = rf"(?:{_NAME})(?:(?:, | and | or )(?:{_NAME}))*"
_BEFORE_OBJECT = r"[Ll]eave out|Drop|[Uu]se|[Rr]aise|[Ll]ower|go with|(?<=' )for"
_BEFORE_MEMBER = "use|see|call|pass|give|set|add|raise|lower|drop|try|out|or|with|by|from"
_AFTER_SUBJECT = r"must|needs?|appl(?:y|ies)|do(?:es)? not|takes?|treats|names|steadies|tunes?"


def _bracketed(depth: int) -> str:
    """A pattern for brackets and all that they hold, nested up to `depth` deep."""
    inner = f"|{_bracketed(depth - 1)}" if depth > 1 else ""
    return rf"[(\[](?:{_QUOTED}|[^][()]{inner})*+[)\]]"


# Each kind of advice, under the name of the method of `Wording` that rewords it.
_ADVICE = {
    "file_options": rf"file_options={_DICT}(?:(?:,| or) --[a-z-]+)*",
    "family": r"NegativeBinomial\(alpha=[-+.\de]+\)",
    "settings": rf"fit\({_SETTING}(?:, {_SETTING})*\)|{_SETTING}",
    # A bare word such as "scale" is an argument only where the grammar shows it.
    "subject": rf"(?:^|(?<=[.:] )|(?=[A-Za-z\d]+_)){_NAMES}(?= (?:{_AFTER_SUBJECT})\b)",
    "object": rf"(?:{_BEFORE_OBJECT}) {_NAMES}(?=[.,;])",
    "member": rf"(?i:{_BEFORE_MEMBER}) (?:\w+\(\)|\w+_\w+)(?:{_bracketed(2)}(?:\.\w+)?)*+",
}
# The user's own text: a path that heads the message, quotations, and a formula's calls and terms.
_USERS_TEXT = (
    r"^(?:/|[A-Za-z]:\\|\w+://).*?: ",
    rf"(?<!\w)(?:{_QUOTED}|`[^`]*`)(?!\w)",
    rf"(?<!\w)\w+{_bracketed(8)}",
)


class Wording:
    """Rewords messages for one run of a command.

    Parameters
    ----------
    command : str
        The name of the command that runs.
    flags : mapping
        The flags of every command, by its name.
    typed : iterable of str
        The formulas, paths and other values on the command line, which are never reworded.
    """

    def __init__(self, command: str, flags: Mapping[str, set[str]], typed: Iterable[str]) -> None:
        others = (*_STUDY, *_ONE_MACHINE) if command in _STUDY else (*_ONE_MACHINE, *_STUDY)
        self._flags = {name: flags[name] for name in (command, *others)}
        self._command = command
        # A plain word cannot be mistaken for advice, unless it has an argument's underscore.
        texts = {text for text in typed if re.search(r"[=(_ ]", text)}
        self._words = {word for text in texts for word in re.findall(r"\w*_\w*", text)}
        self._typed = sorted(texts | self._words, key=len, reverse=True)

    def withdraw(self, *flags: str) -> None:
        """Advise these flags for another command, since this run would refuse them."""
        self._flags[self._command] = self._flags[self._command].difference(flags)

    def __call__(self, message: str) -> str:
        typed = (rf"(?<!\w){re.escape(text)}(?![\w=])" for text in self._typed)
        advice = (f"{_START}(?P<{kind}>{form}){_END}" for kind, form in _ADVICE.items())
        return re.sub("|".join([*typed, *advice, *_USERS_TEXT]), self._reworded, message)

    def _reworded(self, match: re.Match[str]) -> str:
        return getattr(self, f"_{match.lastgroup}")(match[0]) if match.lastgroup else match[0]

    def _flag(self, flag: str, *values: Any) -> str:
        """A flag as it is typed, after the name of its command unless that is the running one."""
        owner = next(name for name, flags in self._flags.items() if flag in flags)
        words = [] if owner == self._command else ["modac", owner]
        for value in values:
            words += [flag, shlex.quote(str(value))]
        return " ".join(words if values else [*words, flag])

    def _setting(self, name: str, code: str) -> str:
        """``rounds='auto'`` gives ``--rounds auto``, and ``scale=None`` gives ``no --scale``."""
        flag, value = FLAGS[name], _literal(code)
        if switch := _SWITCHES.get(f"{name}={code}"):
            return self._flag(switch)
        if name == "partitions" and not isinstance(value, int):
            flag = "--partition-by"
        if value is None or value is False or (name == "reml" and value is True):
            return f"no {flag}"
        if isinstance(value, dict):
            value = value.get("groups", ...)
        if value is True or value is ...:
            return self._flag(flag)
        return self._flag(flag, *(value if isinstance(value, list) else [value]))

    def _settings(self, text: str) -> str:
        found = re.findall(rf"({_NAME})=({_VALUE})?", text)
        return " ".join(self._setting(name, code) for name, code in found)

    def _file_options(self, text: str) -> str:
        """The message may go on to name the same flags, which are then said only once."""
        code, *named = re.split(r"(?:,| or) (?=--[a-z-]+(?:,| or |$))", text)
        options = _literal(code.removeprefix("file_options="))
        flags = []
        for key, value in options.items() if isinstance(options, dict) else ():
            if key != "types":
                flags.append(self._setting(key, "..." if value is ... else repr(value)))
            elif isinstance(value, dict):
                flags += [self._flag(f"--{kind}", column) for column, kind in value.items()]
            else:
                flags.append(self._argument("types"))
        said = " ".join(flags) or code
        return " or ".join([said, *(flag for flag in named if flag not in said.split())])

    def _family(self, text: str) -> str:
        alpha = text.partition("=")[2].removesuffix(")")
        return self._flag("--family", f"negative_binomial:{alpha}")

    def _subject(self, text: str) -> str:
        return re.sub(rf"\b(?:{_NAME})\b", lambda name: self._argument(name[0]), text)

    _object = _subject

    def _argument(self, name: str) -> str:
        if name in self._words:
            return name
        flag = self._flag(FLAGS[name])
        return f"{flag} or {_SECOND_FLAGS[name]}" if name in _SECOND_FLAGS else flag

    def _member(self, text: str) -> str:
        """``see conf_int_re()`` gives ``see the table of random effects``."""
        verb, member = text.split(" ", 1)
        name = member.partition("(")[0]
        if name in self._words:
            return text
        if member in FLAGS:
            return f"{verb} {self._argument(name)}"
        if name in _MEMBERS:
            return f"{verb} {_MEMBERS[name]}"
        from modac import ConfidenceDensity, DistributedGLM
        from modac.results.mixed import MixedResults

        owners = DistributedGLM, MixedResults, ConfidenceDensity
        return f"{text} in Python" if any(hasattr(owner, name) for owner in owners) else text


def _literal(code: str) -> Any:
    """The value that `code` spells, or Ellipsis where it stands for any value."""
    try:
        return ast.literal_eval(
            re.sub(r"(?<=\d),(?=\d{3})", "", code) if code[:1].isdigit() else code
        )
    except (ValueError, SyntaxError):
        return ...
