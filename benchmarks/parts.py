"""The command line of a benchmark whose parts can be run one by one."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable


def parse_parts(parser: ArgumentParser, *parts: Callable) -> tuple[list[Callable], Namespace]:
    """Return the parts that the command line names, or all, and its other arguments."""
    known = {each.__name__.replace("_", "-"): each for each in parts}
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(known):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    return [known[name] for name in arguments.parts or known], arguments
