"""The command line. Commands import the rest of modac only when they run, so --help is quick."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from modac import __version__
from modac.cli import fit, predict, sites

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
    sites.scan,
    sites.plan,
    sites.site,
    sites.combine,
    sites.schema,
):
    modac.add_command(_command)


def _say(kind: str, message: object) -> None:
    click.echo(f"modac: {kind}: {' '.join(str(message).split())}", err=True)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            return modac.main(arguments, "modac", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.ClickException as error:
        _say("error", error.format_message())
    except click.Abort:
        _say("stopped", "interrupted")
        return 130
    except OSError as error:
        _say("error", f"{os.fspath(error.filename)}: {error.strerror}" if error.filename else error)
    except ValueError as error:
        if not isinstance(error, getattr(sys.modules.get("modac.errors"), "ModacError", ())):
            raise
        _say("error", error)
    return 2
