"""``mrakit fit``: from a file to the signal, the shifts, a picture and a verdict."""

from argparse import Namespace
from typing import Any

import numpy as np
from sklearn.base import clone

from mrakit._typing import Array, Observations
from mrakit.cli import _auto, _methods, _particles, _volume, _warps
from mrakit.cli._aligned import check_format
from mrakit.cli._console import Console
from mrakit.cli._input import input_name, read_input, refuse_gaps
from mrakit.cli._output import open_folder
from mrakit.cli._report import FILE_NAMES, Report
from mrakit.io._contents import Contents
from mrakit.io._limits import LONG_ROW, ONE_ROW
from mrakit.io._templates import read_template, read_templates

_NAMED_STARTS = ("auto", "first", "random")
# Real rows seldom fall into a few exact classes, and the criterion can then go on falling for long.
_MOST_COMPONENTS = 6


def run(arguments: Namespace, console: Console) -> None:
    """Fit the file and report."""
    console.respell = _methods.respelled
    if arguments.auto:
        _auto.refuse_choices(arguments)
    method, parameters = _methods.method_name(arguments), _methods.chosen_parameters(arguments)
    has_template = arguments.init not in (None, *_NAMED_STARTS)
    if arguments.init_key is not None and not has_template:
        raise ValueError("--init-key picks an array of a template file: add --init FILE.")
    is_volume = arguments.aligner == "projection"
    if is_volume and arguments.auto:
        raise ValueError("--auto does not fit volumes. Drop it: the default method suits them.")
    names = _volume.FILE_NAMES if is_volume else (*FILE_NAMES, *_warps.FILE_NAMES)
    folder = open_folder(arguments, names)

    name = input_name(arguments)
    images = _methods.wants_images(arguments) or (None if arguments.aligner is None else False)
    contents = read_input(
        arguments, console, images=images, keep_shape=arguments.channels, needs_several=True
    )
    told = {"missing": "ignore"} | parameters if arguments.auto else parameters
    _check_suits(contents, name, method, told)
    if arguments.channels and len(contents.X.shape) == 2:
        console.note(f"{name} has one channel: --channels takes (rows, channels, samples)")
    _check_orientation(contents, arguments, console)
    contents.image_shape = contents.image_shape or (
        arguments.image_shape if arguments.bin_to else None
    )
    stored_shape, takes_filters = (
        contents.image_shape,
        is_volume and _methods.METHODS[method]._takes_filters,
    )
    ctf = _particles.prepare(contents, name, arguments, console, takes_filters=takes_filters)
    arguments.image_shape = None if arguments.bin_to else arguments.image_shape
    aligner = _methods.make_aligner(arguments, contents.image_shape)
    aligner._geometry(contents.X.shape[1:])
    check_format(arguments.aligned, contents.X, aligner)
    if has_template:
        n_components = parameters.get("n_components", 1)
        parameters["init"] = _templates(arguments, contents.X, aligner, n_components)

    if arguments.auto:
        model = _auto.fit_automatically(contents, aligner, arguments, console)
    else:
        model = _methods.make_estimator(
            _methods.METHODS[method],
            parameters,
            aligner=aligner,
            random_state=arguments.seed,
            n_jobs=arguments.n_jobs,
            verbose=console.shows_progress,
            check_fit=False,  # The report checks every method, and names the cures.
        )
        if parameters.get("n_components") == "auto":
            model = _best_mixture(model, contents.X, console)
        else:
            model.fit(contents.X, filters=ctf)
    if is_volume:
        side = (stored_shape or aligner.shape)[0]
        _volume.report_volume(name, contents, model, ctf, side, arguments, folder, console)
        return
    report = Report(name, contents, model, console, checks=not arguments.no_check)
    report.deliver(arguments, folder)


def _check_suits(contents: Contents, name: str, method: str, parameters: dict[str, Any]) -> None:
    """Refuse rows that need an option or another method, and say which."""
    estimator_class = _methods.METHODS[method]
    has_row_model = "missing" in _methods.parameters_of(estimator_class)
    other = f"--method {_methods.DEFAULT_METHOD}"
    also = "" if has_row_model else f" {other}"
    if contents.X.shape[0] == 1 and contents.X.shape[-1] > LONG_ROW and not contents.image_shape:
        raise ValueError(f"{name} holds one row of {contents.X.shape[-1]:,} samples. {ONE_ROW}")
    if np.iscomplexobj(contents.X) and not parameters.get("fit_phase"):
        raise ValueError(
            f"{name} holds complex numbers, so each row has a phase of its own. To fit those, "
            f"use --fit-phase{also}."
        )
    if parameters.get("missing") != "ignore":
        refuse_gaps(contents, name, f"To fit around gaps, use --missing ignore{also}.")
    if len(contents.X.shape) > 2 and not estimator_class._takes_channels:
        raise ValueError(
            f"{name} has {contents.X.shape[1]} channels, and --method {method} takes no "
            f"--channels. Use {other}."
        )


def _templates(
    arguments: Namespace, X: Observations, aligner: Any, n_components: int | str
) -> Array:
    if isinstance(n_components, str):
        raise ValueError("--init FILE holds a template for each signal: set --n-components.")
    path, key, is_complex = arguments.init, arguments.init_key, np.iscomplexobj(X)
    if arguments.aligner == "projection":
        return read_template(path, (aligner.shape[0],) * 3, key)
    shape = X.shape[1:] if len(X.shape) > 2 else aligner._split(X.shape[1:])[0]
    if n_components == 1:
        return read_template(path, shape, key, allow_complex=is_complex).reshape(X.shape[1:])
    templates = read_templates(path, n_components, shape, key, allow_complex=is_complex)
    return templates.reshape(n_components, *X.shape[1:])


def _check_orientation(contents: Contents, arguments: Namespace, console: Console) -> None:
    """Point out a shape that is more likely that of a file with an observation in each column."""
    if contents.warnings or contents.time or contents.image_shape or "file" in contents.carried:
        return  # The reader knows which way the samples run, or has said what it doubts.
    if len(contents.X.shape) > 2:
        if contents.X.shape[-1] < contents.X.shape[-2]:
            console.note(
                f"read {contents.X.shape[-2]} channels of length {contents.X.shape[-1]}; the "
                "samples must run along the last axis"
            )
        return
    n_samples, length = contents.X.shape
    advice = "drop --transpose" if arguments.transpose else "add --transpose"
    if length == 1 and n_samples > 1:
        console.warn(
            "each observation has one sample, so there is nothing to align. A table with a line "
            "for each sample needs --long ID,TIME,VALUE."
        )
    elif length > 2 * n_samples > 2 and not _methods.wants_images(arguments):
        console.note(
            f"read {n_samples} observations of length {length}; if there are {length} of length "
            f"{n_samples}, {advice}"
        )


def _best_mixture(model: Any, X: Observations, console: Console) -> Any:
    """Add components for as long as that lowers the Bayesian information criterion."""
    best, criteria = None, []
    for n_components in range(1, _MOST_COMPONENTS + 1):
        candidate = clone(model).set_params(n_components=n_components).fit(X)
        criteria.append(candidate.bic(X))
        if n_components > 1 and not criteria[-1] < criteria[-2]:
            break
        best = candidate
        if n_components == X.shape[0]:
            break
    else:
        console.warn(
            f"the BIC still falls at {_MOST_COMPONENTS} components, where the search stops. The "
            "rows may vary smoothly, or in a way that --fit-gain or --aligner subsample would "
            "explain. --n-components sets any number."
        )
    listing = ", ".join(f"{value:.0f} for {k}" for k, value in enumerate(criteria, start=1))
    console.note(f"chose the number of components by the lowest BIC: {listing}")
    return best
