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

_ALIGNERS: dict[str, Any] = {
    "circular": aligners.CircularAligner,
    "subsample": aligners.SubsampleAligner,
    "window": aligners.WindowAligner,
    "image": aligners.ImageAligner,
    "rigid": aligners.RigidAligner,
}
_FOR_IMAGES = ("image", "rigid")
# Each of these is set by the option of the same name, if that is given.
_PARAMETERS = (
    "noise_std",
    "init",
    "n_init",
    "max_iter",
    "tol",
    "fit_gain",
    "fit_baseline",
    "noise_model",
    "shift_prior",
    "missing",
    "n_components",
)


def add_method_arguments(parser: ArgumentParser) -> None:
    """Add the options that choose the estimator, the kind of shift and the model of a row."""
    add = parser.add_argument_group("method").add_argument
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
        choices=_ALIGNERS,
        help="circular (default), subsample (fractions of a sample), window (cut from a longer "
        "record, so nothing wraps; needs --max-shift), image, or rigid (images that rotate, and "
        "move by up to --max-shift)",
    )
    add("--max-shift", metavar="N", type=_values.amount(), help="the largest shift either way")
    add(
        "--image-shape",
        metavar="HxW",
        type=_values.image_shape,
        help="each row is a flattened image of this shape",
    )

    add = parser.add_argument_group("model of a row (bayes, em and mixture)").add_argument
    add("--fit-gain", action="store_const", const=True, help="each row has its own amplitude")
    add("--fit-baseline", action="store_const", const=True, help="each row has its own offset")
    add(
        "--noise-model",
        metavar="KIND",
        type=lambda text: text.replace("-", "_"),
        choices=["white", "per_row", "colored"],
        help="white (default), per_row (a level for each row) or colored (a learnt spectrum)",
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


def chosen_parameters(arguments: Namespace) -> dict[str, Any]:
    """Return the parameters that the options set, once it is sure that the method has them."""
    given = {name: getattr(arguments, name) for name in _PARAMETERS}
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


def make_aligner(arguments: Namespace, stored_shape: tuple[int, int] | None) -> Any:
    """Return the aligner that the options ask for. A stack of images brings its own shape."""
    kind = arguments.aligner or ("image" if wants_images(arguments) or stored_shape else "circular")
    parameters = {}
    if (limit := arguments.max_shift) is not None:
        parameters["max_shift"] = int(limit) if limit.is_integer() else limit
    elif kind == "window":
        raise ValueError("--aligner window needs --max-shift: how far a window may be off centre.")
    if kind in _FOR_IMAGES:
        parameters["shape"] = _image_shape(arguments.image_shape, stored_shape, kind)
    elif arguments.image_shape is not None:
        raise ValueError(f"--image-shape goes with --aligner image, not with --aligner {kind}.")
    return _ALIGNERS[kind](**parameters)


def respelled(message: str) -> str:
    """Put the options of ``mrakit fit`` for the classes and parameters that a message names."""
    for option, classes in (("--method", METHODS), ("--aligner", _ALIGNERS)):
        for name, cls in classes.items():
            # Not inside a path or a quoted cell, which are the user's own words.
            pattern = rf"(?<![\w/']){cls.__name__}\b(\([^()]*\))?(?![./]\w)"
            message = re.sub(pattern, f"{option} {name}", message)
    return re.sub(
        rf"(?<!--param )\b({'|'.join(_PARAMETERS)}|max_shift)=(?:True|'(\w+)'|(?=[-\d]))",
        lambda found: (
            f"--{found[1].replace('_', '-')}"
            + ("" if found[0].endswith("=True") else f" {found[2] or ''}")
        ),
        message,
    )


def _image_shape(
    given: tuple[int, int] | None, stored: tuple[int, int] | None, kind: str
) -> tuple[int, int]:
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
