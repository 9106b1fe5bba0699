"""The options that choose an estimator and set it up."""

from argparse import ArgumentParser
from typing import Any

from mrakit.cli import _values

#: The classes, by their names on the command line.
METHOD_NAMES = {
    "bayes": "EmpiricalBayesAlignment",
    "em": "ExpectationMaximization",
    "mca": "MomentConstrainedAlignment",
    "bispectrum": "BispectrumInversion",
    "template": "TemplateAlignment",
    "synchronization": "AngularSynchronization",
    "semidefinite": "SemidefiniteAlignment",
    "mixture": "AlignmentMixture",
}
DEFAULT_METHOD = "bayes"
ALIGNER_NAMES = {
    "circular": "CircularAligner",
    "subsample": "SubsampleAligner",
    "window": "WindowAligner",
    "image": "ImageAligner",
    "rigid": "RigidAligner",
    "projection": "ProjectionAligner",
}


def add_method_arguments(parser: ArgumentParser) -> None:
    """Add the options that choose the estimator, the kind of shift and the model of a row."""
    add = parser.add_argument_group("method").add_argument
    add(
        "--auto",
        action="store_true",
        help="choose the kind of shift and the model of a row, and print them as options",
    )
    add("--no-check", action="store_true", help="do not test the fitted model against the rows")
    add(
        "--method",
        metavar="M",
        choices=METHOD_NAMES,
        help=f"{', '.join(METHOD_NAMES)} (default: {DEFAULT_METHOD})",
    )
    add(
        "--noise-std",
        metavar="S",
        type=_values.amount("auto"),
        help="the standard deviation of one sample's noise (default: auto, which estimates it)",
    )
    add(
        "--init",
        metavar="FILE",
        help="a template to start from, whose position the result keeps; or auto, first, random",
    )
    add("--init-key", metavar="NAME", help="the array or sheet that holds the template")
    add("--n-init", metavar="N", type=_values.whole(1, most=10**5), help="the number of starts")
    add("--max-iter", metavar="N", type=_values.whole(1), help="the most iterations from a start")
    add("--tol", metavar="T", type=_values.amount("noise"), help="the relative change to stop at")
    add(
        "--param",
        metavar="NAME=VALUE",
        type=_values.setting,
        action="append",
        default=[],
        help="any other parameter, such as solver=plain or aligner__fill=nan; may be repeated",
    )
    add_run_arguments(add)

    add = parser.add_argument_group("shifts").add_argument
    add(
        "--aligner",
        metavar="KIND",
        choices=ALIGNER_NAMES,
        help="circular (default), subsample (fractions of a sample), window (cut from a longer "
        "record, so nothing wraps; needs --max-shift), image (also for volumes), rigid (images "
        "that rotate, and move by up to --max-shift), or projection (views of one volume)",
    )
    add(
        "--max-shift",
        metavar="N",
        type=_values.bounds,
        help="the largest shift either way; for images also one for each axis, as in 4,6",
    )
    add("--subsample", action="store_true", help="shifts are fractions of a sample or a pixel")
    add("--no-wrap", action="store_true", help="what leaves at one edge does not come back")
    add(
        "--warp",
        choices=["affine", "smooth"],
        help="rows or images also stretch (affine) or bend (smooth), by up to --max-shift",
    )
    add(
        "--region",
        metavar="START:STOP",
        type=_values.region,
        help="only these samples, from 0 and without STOP, decide the shifts; implies --no-wrap",
    )
    add(
        "--channels",
        action="store_true",
        help="the array is (rows, channels, samples), and a row's channels share its shift",
    )
    add(
        "--image-shape",
        metavar="HxW",
        type=_values.image_shape,
        help="each row is an image of this shape, or a volume of DxHxW, and may be flattened",
    )

    add = parser.add_argument_group("particles").add_argument
    add(
        "--bin-to",
        metavar="N",
        type=_values.whole(2),
        help="first reduce square images to N pixels a side, in which --max-shift then counts",
    )
    add("--no-ctf", action="store_true", help="ignore the CTF that a STAR file gives")

    add = parser.add_argument_group("model of a row (bayes, em and mixture)").add_argument
    add("--fit-gain", action="store_const", const=True, help="each row has its own amplitude")
    add("--fit-baseline", action="store_const", const=True, help="each row has its own offset")
    add(
        "--fit-phase",
        action="store_const",
        const=True,
        help="each row has its own sign or, if it is complex, phase",
    )
    add(
        "--fit-pattern",
        action="store_const",
        const=True,
        help="every row also has a pattern that does not move",
    )
    add(
        "--noise-model",
        metavar="KIND",
        type=_values.noise_model,
        help="white (default), per_row (a level for each row), colored (a learnt spectrum), spikes "
        "(stray samples), poisson (counts), profile (a variance that changes along the signal), or "
        "several, as in colored,per_row",
    )
    add(
        "--shift-prior",
        choices=["uniform", "unimodal", "drift", "learn"],
        help="uniform (default), unimodal (shifts gather about one value, so a wide --max-shift "
        "costs little), drift (rows are in time order, and each shift is near the last) or learn "
        "(a probability for each shift)",
    )
    add(
        "--missing",
        choices=["raise", "ignore"],
        help="whether to stop at a missing value, or fit around it (default: raise)",
    )
    add(
        "--n-components",
        metavar="K",
        type=_values.whole(1, "auto"),
        help="fit a mixture of K signals; auto, the default of --method mixture, picks K by BIC",
    )


def add_run_arguments(add: Any) -> None:
    """Add the seed and the number of threads to a group of options."""
    add("--seed", metavar="N", type=_values.whole(0), default=0, help="the seed (default: 0)")
    add_jobs_argument(add)


def add_jobs_argument(add: Any) -> None:
    """Add the number of threads to a group of options."""
    add(
        "--n-jobs",
        metavar="N",
        type=_values.whole(-1024, most=1024),
        default=-1,
        help="cores to use (default: -1, all)",
    )
