"""``mrakit fit --auto``: the options that go with it, and the fit."""

from argparse import Namespace
from typing import Any

from mrakit._typing import Observations
from mrakit._warning import held_back, warn
from mrakit.cli import _methods
from mrakit.cli._console import Console
from mrakit.estimators import AutoAlignment
from mrakit.io._arrays.stored import reshaped
from mrakit.io._contents import Contents

#: What a user may know better than the search, besides what the axes are.
_TOLD = ("fit_phase", "missing")


def refuse_choices(arguments: Namespace) -> None:
    """Refuse the options that set what the search is there to choose."""
    names = ["method", "param", "subsample", "no_wrap", "warp", "region", *_methods.PARAMETERS]
    names += ["aligner"] * (arguments.aligner != "image")
    for name in (each for each in names if each not in _TOLD):
        if (value := getattr(arguments, name)) is not None and value is not False and value != []:
            raise ValueError(
                f"--auto chooses the method and the model, so it takes no "
                f"--{name.replace('_', '-')}. Drop one of the two: --auto prints the options that "
                "it chose, which you can then change."
            )


def fit_automatically(
    contents: Contents, aligner: Any, arguments: Namespace, console: Console
) -> AutoAlignment:
    """Fit the rows, which are first given the axes that the aligner shifts."""
    grid, n_channels = aligner._split(contents.X.shape[1:])
    if contents.X.shape[-len(grid) :] != grid or len(contents.X.shape) <= len(grid):
        contents.X = reshaped(contents.X, (n_channels, *grid) if n_channels > 1 else grid)
    model = AutoAlignment(
        n_axes=len(grid),
        max_shift="auto" if arguments.max_shift is None else arguments.max_shift,
        fit_phase=arguments.fit_phase or "auto",
        missing=arguments.missing or "ignore",
        random_state=arguments.seed,
        n_jobs=arguments.n_jobs,
        verbose=console.shows_progress,
    )
    return searched(model, contents.X)


def searched(model: AutoAlignment, X: Observations) -> AutoAlignment:
    """Fit without the warning that spells out the verdict, which the report prints."""
    with held_back() as notes:
        model.fit(X)
    for note in (each for each in notes if each.message != model.message_):
        warn(note.message, note.category)
    return model
