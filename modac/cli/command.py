"""What holds for every command: no flag is dropped in silence, and messages name flags."""

import copy
import re
import sys
import warnings
from typing import Any

import click

from modac.cli.advice import Wording


class CumulativeOption(click.Option):
    """A flag of one value whose repeats add up: the command gets a tuple of all that differ."""


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        typed = list(args)
        rest = super().parse_args(ctx, args)
        if not ctx.resilient_parsing:
            for option, values in self._every_value(ctx, typed).items():
                if isinstance(option, CumulativeOption):
                    ctx.params[str(option.name)] = tuple(dict.fromkeys(values))
                elif len(set(values)) > 1:
                    _warn_of_repeat(option, values[-1])
        return rest

    def _every_value(self, ctx: click.Context, args: list[str]) -> dict[click.Option, list[Any]]:
        """All that was given for each flag of which click keeps only the last value."""
        single = [p for p in self.params if isinstance(p, click.Option) and not p.multiple]
        twin = copy.copy(self)
        twin.params = [copy.copy(parameter) for parameter in self.params]
        for parameter in twin.params:
            parameter.multiple = True
        found = twin.make_parser(ctx).parse_args(args)[0]
        return {option: found.get(str(option.name), []) for option in single}

    def invoke(self, ctx: click.Context) -> Any:
        commands = getattr(ctx.find_root().command, "commands", {self.name: self})
        flags = {name: _flags_of(command) for name, command in commands.items()}
        reword = ctx.obj = Wording(str(self.name), flags, _texts_in(list(ctx.params.values())))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", UserWarning)
                warnings.showwarning = lambda text, *_, **__: say("warning", reword(str(text)))
                return super().invoke(ctx)
        except ValueError as error:
            # Asked by name, since importing modac.errors would bring in statsmodels.
            if not isinstance(error, getattr(sys.modules.get("modac.errors"), "ModacError", ())):
                raise
            raise click.ClickException(reword(str(error))) from None


def _warn_of_repeat(option: click.Option, last: Any) -> None:
    """A script may repeat a flag to override it, so this is no error."""
    flag = next(spelling for spelling in option.opts if spelling.startswith("--"))
    if option.is_flag:
        kept = flag if last else option.secondary_opts[0]
    else:
        kept = repr(last if isinstance(last, str) else " ".join(last))
    say("warning", f"{flag} is given more than once, but only the last counts: {kept}.")


def _flags_of(command: click.Command) -> set[str]:
    return {flag for one in command.params for flag in (*one.opts, *one.secondary_opts)}


def _texts_in(value: Any) -> list[str]:
    if isinstance(value, list | tuple):
        return [text for item in value for text in _texts_in(item)]
    return [value] if isinstance(value, str) else []


def say(kind: str, message: object) -> None:
    """Print an error, a warning or a note on one line of stderr."""
    line = re.sub(r"\s*[\r\n]\s*", " ", str(message).strip())
    click.echo(f"modac: {kind}: {line}", err=True)


def wording() -> Wording:
    """What rewords the library's messages for the running command."""
    return click.get_current_context().obj
