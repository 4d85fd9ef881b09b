"""This package is the `dclust` command. Each subcommand parses its flags, calls the library and prints.

A subcommand imports its work only when it runs, so that `dclust --help` loads no numerical library.
"""

import atexit
import gc
import io
import os
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from dclust._version import __version__
from dclust.cli.console import shown_progress, stopping_on_signals
from dclust.errors import DclustWarning, InputError
from dclust.files.database_urls import without_passwords

# Each command, and the module that defines it.
COMMANDS = {
    "fit": "fit",
    "run": "fit",
    "submit": "fit",
    "status": "fit",
    "report": "results",
    "predict": "results",
    "name": "segments",
    "drift": "segments",
    "update": "derive",
    "cut": "derive",
    "consensus": "derive",
    "score": "results",
    "export": "results",
    "inspect": "inputs",
    "convert": "inputs",
    "generate": "inputs",
    "compile": "compile",
}
MAX_MESSAGE_LENGTH = 1000


class InputFault(click.ClickException):
    """An error in the user's input, which click prints as one line with no traceback."""

    exit_code = 2

    def __init__(self, message: str) -> None:
        line = " ".join(without_passwords(message).splitlines()).replace("\0", "\\0")
        # So long a message quotes an absurd value. The place and the remedy are at its ends.
        if len(line) > MAX_MESSAGE_LENGTH:
            line = f"{line[: MAX_MESSAGE_LENGTH // 2]}...{line[-MAX_MESSAGE_LENGTH // 2 :]}"
        super().__init__(line)


class Commands(click.Group):
    """The group of subcommands. It imports each on first use, and turns errors into one-line messages."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"dclust.cli.{COMMANDS[cmd_name]}"), cmd_name)
        return command

    def main(self, *arguments: Any, **options: Any) -> Any:
        # On Windows click would expand globs and variables in every argument, even in a query.
        options["windows_expand_args"] = False
        return super().main(*arguments, **options)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if any("\0" in argument for argument in args):
            raise InputFault("an argument holds a NUL character; remove it")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with stopping_on_signals(), warnings.catch_warnings(), shown_progress():
                warnings.simplefilter("default", DclustWarning)
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except InputError as error:
            raise InputFault(str(error)) from error
        except click.UsageError as error:
            command = (error.ctx or ctx).command_path
            raise InputFault(f"{error.format_message().rstrip('.')}; see `{command} --help`") from error
        except KeyboardInterrupt as error:
            raise click.ClickException(
                f"stopped by {str(error) or 'SIGINT'}; the same command continues a fit or a run"
            ) from None
        except MemoryError as error:
            raise click.ClickException(str(error) or "out of memory; set a budget with --memory") from error
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            remedy = "check the path, its rights and the disk"
            if os.name == "nt" and isinstance(error, PermissionError):
                remedy = "close any program that has it open, or check its rights"
            raise InputFault(f"{place}{error.strerror or error}; {remedy}") from error


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dclust")
def main() -> None:
    """Cluster data of any size, with the same answer every time."""
    # Imports make many objects and no garbage, and looking for it takes a tenth of a small fit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A name that the terminal cannot show must not fail a command whose work is done.
    # On Windows a pipe or a file gets a code page, and a handler that mends only undecodable bytes.
    if isinstance(sys.stdout, io.TextIOWrapper) and (
        sys.stdout.errors == "strict" or sys.stdout.encoding != "utf-8"
    ):
        sys.stdout.reconfigure(errors="backslashreplace")
