"""Parse the command line, run a command, and turn its failures into one line each."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING

from mrakit._version import __version__
from mrakit.cli._arguments import demo, fit, sweep, transform

if TYPE_CHECKING:
    from mrakit.cli._console import Console

_COMMANDS = {"demo": demo, "fit": fit, "transform": transform, "sweep": sweep}
_EXAMPLES = """
  mrakit demo                                  recover a pulsar's profile from bundled data
  mrakit fit beats.csv --auto -o results       the signal, the shifts, a picture and a verdict
  mrakit transform results/model.npz new.csv   align new rows to that signal
  mrakit sweep -o sweep                        compare the methods on simulated data
  mrakit fit --help                            a command's options and more examples
"""
_FAILED, _INTERRUPTED, _PIPE_CLOSED = 1, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``mrakit`` command with these arguments, and return its exit status.

    Examples
    --------
    >>> from mrakit.cli import main
    >>> main(["fit", "no-such-file.csv"])
    1
    """
    arguments = build_parser().parse_args(argv)
    # Only now, so that help and errors in the arguments wait for no numerical library.
    from mrakit.cli._console import Console

    console = Console(quiet=arguments.quiet, progress=arguments.verbose)
    try:
        command = import_module(f"mrakit.cli._{arguments.command}")
        with console.showing_warnings():
            command.run(arguments, console)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain of the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        console.error("interrupted.")
        return _INTERRUPTED
    except (ValueError, OSError, ImportError, MemoryError, OverflowError) as error:
        console.error(_worded(error, console))
        return _FAILED
    return 0


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(
        prog="mrakit",
        description="Recover one signal from many noisy, shifted copies of it.",
        epilog=f"examples:{_EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mrakit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            usage=f"mrakit {name} {module.USAGE}",
            description=f"{module.SUMMARY[0].upper()}{module.SUMMARY[1:]}.",
            epilog=f"examples:{module.EXAMPLES}",
            formatter_class=parser.formatter_class,
            allow_abbrev=False,
        )
        module.add_arguments(command)
    return parser


def _worded(error: Exception, console: "Console") -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror[0].lower()}{error.strerror[1:]}."
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if isinstance(error, OverflowError):
        return f"a number in the options or in the file is too large ({error})."
    return console.respell(str(error))
