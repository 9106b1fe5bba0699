"""Estimators and their parameters, spelled as the options of ``mrakit fit``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mrakit.aligners import ImageAligner, SubsampleAligner, WarpAligner, WindowAligner
from mrakit.cli._methods import ALIGNERS, DEFAULT_METHOD, PARAMETERS, method_of


def flags_of(estimator: Any, *, has_channels: bool) -> list[str]:
    """Return the options that fit a file as this estimator does. Its start is left to the user."""
    method = method_of(estimator)
    defaults = type(estimator)().get_params(deep=False)
    changed = {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if name in ("aligner", *PARAMETERS)
        and name != "init"
        and repr(value) != repr(defaults[name])
    }
    if (
        method == "mixture"
    ):  # The command's default is not the estimator's, and the start is random.
        changed["n_components"] = estimator.n_components
        changed |= {} if estimator.random_state is None else {"seed": estimator.random_state}
    words = ["--method", method] * (method != DEFAULT_METHOD) + ["--channels"] * has_channels
    return words + _aligner_flags(changed.pop("aligner", None)) + flags_for(changed)


def flags_for(parameters: Mapping[str, Any]) -> list[str]:
    """Return the options that set these parameters."""
    words = []
    for name, value in parameters.items():
        flag = f"--{name.replace('_', '-')}"
        if name == "aligner":
            words += _aligner_flags(value) or ["--aligner", "circular"]
        elif value is not False:
            words += [flag] if value is True else [flag, _joined(value, ",")]
    return words


def _aligner_flags(aligner: Any) -> list[str]:
    if aligner is None:
        return []
    words = []
    if isinstance(aligner, WarpAligner):
        words += ["--warp", aligner.kind]
        words += ["--image-shape", _joined(aligner.shape, "x")] if aligner.shape else []
    elif hasattr(aligner, "shape"):
        kind = next(name for name, cls in ALIGNERS.items() if type(aligner) is cls)
        words += ["--aligner", kind] * (not isinstance(aligner, ImageAligner))
        words += ["--image-shape", _joined(aligner.shape, "x")]
    if isinstance(aligner, WindowAligner) or not getattr(aligner, "wrap", True):
        words += ["--no-wrap"]
    if isinstance(aligner, SubsampleAligner) or getattr(aligner, "subsample", False):
        words += ["--subsample"]
    if getattr(aligner, "region", None) is not None:
        words += ["--region", _joined(aligner.region, ":")]
    if getattr(aligner, "oversampling", "auto") != "auto":
        words += ["--param", f"aligner__oversampling={aligner.oversampling}"]
    if aligner.max_shift is not None:
        words += ["--max-shift", _joined(aligner.max_shift, ",")]
    return words


def _joined(value: Any, separator: str) -> str:
    return separator.join(map(str, np.atleast_1d(value).tolist()))
