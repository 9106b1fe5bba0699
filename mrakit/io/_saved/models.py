"""Save and load fitted estimators, as a .npz archive with a JSON description inside."""

import json
import math
import os
import zipfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from sklearn.utils.validation import check_is_fitted

from mrakit._version import __version__
from mrakit.aligners import Aligner
from mrakit.estimators._base import BaseAlignment
from mrakit.io._arrays.numpy_files import list_arrays
from mrakit.io._atomic import write_files
from mrakit.io._contents import ReadError
from mrakit.io._formats import peek
from mrakit.io._limits import check_fits
from mrakit.io._reading import blaming
from mrakit.io._saved.values import ESTIMATOR, Decoder, Encoder
from mrakit.io._source import MODEL_DESCRIPTION

_FORMAT, _FORMAT_VERSION = "mrakit model", 1
_NOT_A_MODEL = "this is not a model that save_model or mrakit fit -o wrote."
# Python's objects take many times the room of the JSON that spells them.
_BYTES_PER_JSON_BYTE = 32


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Save a fitted estimator in a versioned format that holds data and no code.

    Parameters
    ----------
    model : fitted estimator
        Any of mrakit's, or a subclass of one, with any aligner.
    path : str or path-like
        The file, under exactly this name; .npz is the fitting extension. A file that is already
        there is replaced only once the new one is complete.

    Raises
    ------
    ValueError
        If the model is not fitted, or holds something that only a pickle could, such as a function.

    Examples
    --------
    >>> import tempfile
    >>> from mrakit import OracleAverage
    >>> from mrakit.io import load_model, save_model
    >>> model = OracleAverage().fit([[0, 5, 1], [1, 0, 5]], y=[1, 2])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(model, f"{folder}/model.npz")
    ...     load_model(f"{folder}/model.npz").estimate_shifts([[1, 0, 5]])
    array([2])
    """
    if not isinstance(model, ESTIMATOR):
        raise ValueError(
            f"model must be one of mrakit's estimators; got {type(model).__name__}. Of a Pipeline "
            "or a search, save the step or the best_estimator_."
        )
    check_is_fitted(model)
    write_files({Path(path).expanduser(): partial(write_model, model)}, overwrite=True)


def write_model(model: Any, stream: IO[bytes]) -> None:
    """Write the archive. Its members carry no date, so equal models give equal bytes."""
    encoder = Encoder()
    description = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "mrakit_version": __version__,
        "model": encoder.encode(model),
    }
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MODEL_DESCRIPTION), json.dumps(description, indent=1))
        for name, array in encoder.arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                npy_format.write_array(member, array, allow_pickle=False)


def load_model(path: str | os.PathLike[str], *, classes: Iterable[type] = ()) -> Any:
    """Load an estimator that :func:`save_model` or ``mrakit fit -o`` wrote.

    Nothing is unpickled, and nothing that the file names is imported.

    Parameters
    ----------
    path : str or path-like
        The file.
    classes : list of classes, default=()
        Your own subclasses of :class:`~mrakit.Aligner` or of an estimator, if the model uses any.
        They are matched by name.

    Returns
    -------
    model : fitted estimator
        It transforms, scores and goes on fitting as the saved one did.

    Raises
    ------
    ValueError
        If the file is damaged, is not a model, is of a later format, or needs one of your classes.

    Examples
    --------
    >>> import tempfile
    >>> from mrakit import CircularAligner, MomentConstrainedAlignment
    >>> from mrakit.io import load_model, save_model
    >>> class PeakAligner(CircularAligner):
    ...     def find_shifts(self, X, template):
    ...         return (X.argmax(axis=1) - template.argmax()) % X.shape[1]
    >>> model = MomentConstrainedAlignment(aligner=PeakAligner()).fit([[0, 5, 1], [1, 0, 5]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(model, f"{folder}/model.npz")
    ...     load_model(f"{folder}/model.npz", classes=[PeakAligner]).aligner_
    PeakAligner()
    """
    classes = _checked_classes(classes)
    with blaming(path), Path(path).expanduser().open("rb") as stream:
        if not peek(stream).startswith(b"PK"):
            raise ReadError(_NOT_A_MODEL)
        with zipfile.ZipFile(stream) as archive:
            saved = _read_description(archive)["model"]
            entries = list_arrays(archive)
            check_fits(sum(entry.n_bytes for entry in entries.values()), "the model", advice="")
            model = Decoder(lambda name: entries[name].load(), classes).decode(saved)
        _check_complete(model)
    return model


def _checked_classes(classes: Any) -> list[type]:
    listed = list(classes) if isinstance(classes, Iterable) else [classes]
    for cls in listed:
        if not (isinstance(cls, type) and issubclass(cls, Aligner | ESTIMATOR)):
            raise ValueError(
                f"classes must list subclasses of Aligner or of an estimator; got {cls!r}."
            )
    return listed


def _read_description(archive: zipfile.ZipFile) -> dict[str, Any]:
    if MODEL_DESCRIPTION not in archive.namelist():
        raise ReadError(_NOT_A_MODEL)
    size = archive.getinfo(MODEL_DESCRIPTION).file_size
    check_fits(_BYTES_PER_JSON_BYTE * size, "the model's description", advice="")
    description = json.loads(archive.read(MODEL_DESCRIPTION))
    if not isinstance(description, dict) or description.get("format") != _FORMAT:
        raise ReadError(_NOT_A_MODEL)
    if description["format_version"] != _FORMAT_VERSION:
        raise ReadError(
            f"the model is in format {description['format_version']!r}, but mrakit {__version__} "
            f"reads format {_FORMAT_VERSION}. Upgrade mrakit."
        )
    return description


def _check_complete(model: Any) -> None:
    """Refuse a description that was edited into something that no fit leaves behind."""
    model = getattr(model, "best_estimator_", model)
    if not isinstance(model, BaseAlignment) or not isinstance(model.aligner_, Aligner):
        raise ReadError(_NOT_A_MODEL)
    is_whole = math.prod(model._row_shape) == model.n_features_in_ and np.all(model.noise_std_ >= 0)
    if not (is_whole and np.isfinite(model.signal_).all()):
        raise ReadError("the file is damaged: its signal or noise level is not that of a fit.")
    try:
        model.aligner_._geometry(model.aligner_._row_shape(model._layout.live_shape))
    except ValueError as error:
        raise ReadError(str(error)) from None
