"""The estimators by their names on the command line, and the options that set them up."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from typing import Any

from mrakit import aligners, estimators
from mrakit.cli import _values

METHODS: dict[str, Any] = {
    "bayes": estimators.EmpiricalBayesAlignment,
    "em": estimators.ExpectationMaximization,
    "mca": estimators.MomentConstrainedAlignment,
    "bispectrum": estimators.BispectrumInversion,
    "template": estimators.TemplateAlignment,
    "synchronization": estimators.AngularSynchronization,
    "semidefinite": estimators.SemidefiniteAlignment,
    "mixture": estimators.AlignmentMixture,
}
DEFAULT_METHOD = "bayes"

ALIGNERS: dict[str, Any] = {
    "circular": aligners.CircularAligner,
    "subsample": aligners.SubsampleAligner,
    "window": aligners.WindowAligner,
    "image": aligners.ImageAligner,
    "rigid": aligners.RigidAligner,
}
_FOR_IMAGES = ("image", "rigid")
# Each of these is set by the option of the same name, if that is given.
PARAMETERS = (
    "noise_std",
    "init",
    "n_init",
    "max_iter",
    "tol",
    "fit_gain",
    "fit_baseline",
    "fit_phase",
    "fit_pattern",
    "noise_model",
    "shift_prior",
    "missing",
    "n_components",
)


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
        choices=METHODS,
        help=f"{', '.join(METHODS)} (default: {DEFAULT_METHOD})",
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
    add("--n-init", metavar="N", type=_values.whole(1), help="the number of starts")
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
        choices=ALIGNERS,
        help="circular (default), subsample (fractions of a sample), window (cut from a longer "
        "record, so nothing wraps; needs --max-shift), image (also for volumes), or rigid (images "
        "that rotate, and move by up to --max-shift)",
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
        "(stray samples), or several, as in colored,per_row",
    )
    add(
        "--shift-prior",
        choices=["uniform", "learn"],
        help="whether to learn how likely each shift is (default: uniform)",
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
    add("--n-jobs", metavar="N", type=int, default=-1, help="cores to use (default: -1, all)")


def method_name(arguments: Namespace) -> str:
    """Return the method that the options name, or imply."""
    return arguments.method or ("mixture" if arguments.n_components else DEFAULT_METHOD)


def method_of(estimator: Any) -> str:
    """Return an estimator's name on the command line."""
    return next(name for name, cls in METHODS.items() if type(estimator) is cls)


def chosen_parameters(arguments: Namespace) -> dict[str, Any]:
    """Return the parameters that the options set, once it is sure that the method has them."""
    given = {name: getattr(arguments, name) for name in PARAMETERS}
    given = {name: value for name, value in given.items() if value is not None}
    flags = {name: f"--{name.replace('_', '-')}" for name in given}
    for name, text in arguments.param:
        if name in given:
            raise ValueError(f"{name} is set twice, by {flags[name]} and --param {name}={text}.")
        given[name], flags[name] = _values.literal(text), f"--param {name}"
    method = method_name(arguments)
    for name in given:
        if name not in parameters_of(METHODS[method]) and not name.startswith("aligner__"):
            raise ValueError(_unsupported(flags[name], name, method))
    if method == "mixture":
        given.setdefault("n_components", "auto")
    return given


def parameters_of(estimator_class: Any) -> Iterable[str]:
    """Return the names of a class's parameters."""
    return estimator_class().get_params(deep=False).keys()


def make_estimator(estimator_class: Any, parameters: dict[str, Any], **where_known: Any) -> Any:
    """Return an estimator with these parameters, and with those of the others that it has."""
    known = parameters_of(estimator_class)
    estimator = estimator_class(**{n: v for n, v in where_known.items() if n in known})
    return estimator.set_params(**parameters)


def wants_images(arguments: Namespace) -> bool:
    """Tell whether the options say that the observations are images."""
    return arguments.aligner in _FOR_IMAGES or arguments.image_shape is not None


def make_aligner(arguments: Namespace, stored_shape: tuple[int, ...] | None) -> Any:
    """Return the aligner that the options ask for. A stack of images brings its own shape."""
    kind = _kind_of_aligner(arguments, stored_shape is not None)
    parameters = {} if arguments.max_shift is None else {"max_shift": arguments.max_shift}
    subsample = arguments.subsample or arguments.aligner == "subsample"
    if kind == "window":
        parameters |= {"subsample": subsample, "region": arguments.region}
    elif kind in _FOR_IMAGES:
        parameters["shape"] = _image_shape(arguments.image_shape, stored_shape, kind)
    if kind == "image":  # Rotations never wrap, and are never whole.
        parameters |= {"wrap": not arguments.no_wrap, "subsample": subsample}
    return ALIGNERS[kind](**parameters)


def respelled(message: str) -> str:
    """Put the options of ``mrakit fit`` for the classes and parameters that a message names."""
    # The command runs that check itself.
    message = re.sub(r" check_model tells [^.]*\.", "", message)
    for option, classes in (("--method", METHODS), ("--aligner", ALIGNERS)):
        for name, cls in classes.items():
            # Not inside a path or a quoted cell, which are the user's own words.
            pattern = rf"(?<![\w/']){cls.__name__}\b(\([^()]*\))?(?![./]\w)"
            message = re.sub(pattern, f"{option} {name}", message)
    message = re.sub(r"(?<![\w/'-])max_shift\b(?![=./])", "--max-shift", message)
    message = re.sub(r"\bregion=\((\d+), (\d+)\)", r"--region \1:\2", message)
    message = re.sub(
        r"\bmax_shift=\((\d[\d, ]+)\)",
        lambda found: f"--max-shift {found[1].replace(' ', '')}",
        message,
    )
    return re.sub(
        rf"(?<!--param )\b({'|'.join(PARAMETERS)}|max_shift|subsample)=(?:True|'(\w+)'|(?=[-\d]))",
        lambda found: (
            f"--{found[1].replace('_', '-')}"
            + ("" if found[0].endswith("=True") else f" {found[2] or ''}")
        ),
        message,
    )


def _kind_of_aligner(arguments: Namespace, holds_images: bool) -> str:
    """Return the aligner that the options name, or imply."""
    kind = arguments.aligner or ("image" if wants_images(arguments) or holds_images else "circular")
    if kind in _FOR_IMAGES:
        if arguments.region:
            raise ValueError("--region picks samples along one axis, so it does not suit images.")
        return kind
    if arguments.image_shape is not None:
        raise ValueError(f"--image-shape goes with --aligner image, not with --aligner {kind}.")
    if isinstance(arguments.max_shift, tuple):
        raise ValueError("these rows shift along one axis, so --max-shift takes one number.")
    opening = "--region" if arguments.region else "--no-wrap" if arguments.no_wrap else None
    if opening and arguments.aligner == "circular":
        raise ValueError(f"{opening} is for rows that do not wrap: drop --aligner circular.")
    if not (opening or kind == "window"):
        return "subsample" if arguments.subsample else kind
    if arguments.max_shift is None:
        flag = opening or "--aligner window"
        raise ValueError(f"{flag} needs --max-shift: how far a window may be off centre.")
    return "window"


def _image_shape(
    given: tuple[int, ...] | None, stored: tuple[int, ...] | None, kind: str
) -> tuple[int, ...]:
    if given and stored and given != stored:
        raise ValueError(f"--image-shape is {given}, but the file's images have shape {stored}.")
    if shape := given or stored:
        return shape
    raise ValueError(f"the rows are flat, so --aligner {kind} needs --image-shape, such as 48x64.")


def _unsupported(flag: str, name: str, method: str) -> str:
    if others := [other for other, cls in METHODS.items() if name in parameters_of(cls)]:
        choices = " or ".join(filter(None, [", ".join(others[:-1]), others[-1]]))
        return f"--method {method} has no {flag}. Use --method {choices}."
    return f"{flag}: --method {method} has only {', '.join(parameters_of(METHODS[method]))}."
