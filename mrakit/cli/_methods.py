"""The estimators by their names on the command line, set up as the options say."""

import re
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from mrakit import aligners, estimators
from mrakit.cli import _values
from mrakit.cli._arguments.methods import ALIGNER_NAMES, DEFAULT_METHOD, METHOD_NAMES

METHODS: dict[str, Any] = {name: getattr(estimators, cls) for name, cls in METHOD_NAMES.items()}
ALIGNERS: dict[str, Any] = {name: getattr(aligners, cls) for name, cls in ALIGNER_NAMES.items()}
_FOR_IMAGES = ("image", "rigid", "projection")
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
    if arguments.warp:
        return _warp_aligner(arguments, stored_shape)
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
    message = re.sub(
        r"(?<![\w/'])WarpAligner\b(\((?:[^()]|\([^()]*\))*\))?(?![./]\w)", "--warp", message
    )
    message = re.sub(  # An aligner of images in the default method. The file gives its shape.
        r"EmpiricalBayesAlignment\(aligner=(\w+)\(\([\d, ]+\), (max_shift=\d+)\)\)",
        r"\1 \2",
        message,
    )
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


def _warp_aligner(arguments: Namespace, stored_shape: tuple[int, ...] | None) -> Any:
    if arguments.region or arguments.aligner not in (None, "window", "image"):
        other = "--region" if arguments.region else f"--aligner {arguments.aligner}"
        raise ValueError(f"--warp bends whole rows or images with open edges: drop {other}.")
    if not isinstance(arguments.max_shift, int):
        raise ValueError("--warp needs --max-shift: one number, the most that any sample moves.")
    shape = None
    if _kind_of_aligner(arguments, stored_shape is not None) == "image":
        shape = _image_shape(arguments.image_shape, stored_shape, "image")
    return aligners.WarpAligner(arguments.max_shift, arguments.warp, shape)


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
