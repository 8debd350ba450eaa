"""The command line. Commands import the rest of modac only when they run, so --help is quick."""

import contextlib
import os
import sys
from collections.abc import Sequence

import click

from modac import __version__
from modac.cli import fit, predict, sites, table
from modac.cli.command import say

_HELP = {"help_option_names": ["-h", "--help"], "max_content_width": 100, "show_default": True}


@click.group(context_settings=_HELP)
@click.version_option(__version__, prog_name="modac")
def modac() -> None:
    """Fit generalized linear models on data that lie in pieces.

    Tables go to stdout, progress and warnings to stderr. A mistake gives exit status 2.
    """


for _command in (
    fit.demo,
    fit.fit,
    predict.predict,
    table.table,
    sites.scan,
    sites.plan,
    sites.site,
    sites.combine,
    sites.schema,
):
    modac.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status."""
    try:
        # On Windows click would expand every argument as a pattern, even the name site[1].csv.
        return modac.main(arguments, "modac", standalone_mode=False, windows_expand_args=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.ClickException as error:
        say("error", error.format_message())
    except click.Abort:
        say("stopped", "interrupted")
        return 130
    except OSError as error:
        cause = error.strerror or error
        say("error", f"{os.fspath(error.filename)}: {cause}" if error.filename else cause)
        _close_failing_stdout()
    return 2


def _close_failing_stdout() -> None:
    """If stdout is what is full, Python would fail again at exit, with another status."""
    try:
        sys.stdout.flush()
    except OSError:
        with contextlib.suppress(OSError):
            sys.stdout.close()
