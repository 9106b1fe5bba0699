"""The options of ``mrakit sweep``."""

from argparse import ArgumentParser
from functools import partial
from pathlib import Path

from mrakit.cli import _values
from mrakit.cli._arguments.methods import METHOD_NAMES, add_run_arguments
from mrakit.cli._arguments.output import add_output_arguments

SUMMARY = "compare methods on simulated data, over noise levels and sample sizes"
USAGE = "[-o DIR] [--methods M ...] [--noise-levels S ...] [options]"
EXAMPLES = """
  mrakit sweep -o sweep
  mrakit sweep --signal saw --methods mca em --noise-levels 1 3 10 --known-noise
  mrakit sweep --signal results/signal.csv --noise-levels 2 --n-samples 1e2 1e3 1e4 -o how-many
  mrakit sweep --methods mca --param step_size=0.5,1 --n-repeats 40 --cache cache -o steps
"""
# A sweep draws one signal, which leaves a mixture nothing to sort, and knows the shifts.
_METHODS = [*(name for name in METHOD_NAMES if name != "mixture"), "oracle"]
DEFAULT_METHODS = ["bayes", "em", "mca", "bispectrum", "oracle"]
SIGNALS = ("step", "saw", "smooth")
DEFAULT_LENGTH = 41


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_output_arguments(parser, written="the table of fits and its figure", aligned=False)
    add = parser.add_argument_group("experiment").add_argument
    add_list = partial(add, nargs="+", action="extend")
    add(
        "--signal",
        metavar="NAME",
        default="step",
        help=f"{', '.join(SIGNALS)}, a file with one signal, or a fit's folder (default: step)",
    )
    add(
        "--length",
        metavar="L",
        type=_values.whole(1, most=10**6),
        help=f"the length of a named signal (default: {DEFAULT_LENGTH})",
    )
    add_list(
        "--methods",
        metavar="M",
        type=_values.several(_values.one_of(_METHODS)),
        help=f"of {', '.join(_METHODS)} (default: {' '.join(DEFAULT_METHODS)})",
    )
    add_list(
        "--noise-levels",
        metavar="S",
        type=_values.several(_values.amount(most=1e300)),
        help="standard deviations of the noise (default: 0.1, 0.3, 1 and 3 times the signal's)",
    )
    add_list(
        "--n-samples",
        metavar="N",
        type=_values.several(_values.whole(1, most=10**9)),
        help="rows in each draw (default: 2000)",
    )
    add(
        "--n-repeats",
        metavar="N",
        type=_values.whole(1, most=10**5),
        default=5,
        help="draws (default: 5)",
    )
    add("--known-noise", action="store_true", help="give the methods the true noise level")
    add(
        "--param",
        metavar="NAME=A,B",
        type=_values.setting,
        action="append",
        default=[],
        help="values of a parameter, for each method that has it; may be repeated",
    )
    add("--cache", metavar="DIR", type=Path, help="keep finished fits here, to resume from")
    add_run_arguments(add)
