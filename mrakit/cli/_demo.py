"""``mrakit demo``: the whole job on real data that ship with the package."""

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from mrakit.aligners import CircularAligner
from mrakit.cli._aligned import check_format
from mrakit.cli._auto import searched
from mrakit.cli._console import Console
from mrakit.cli._methods import respelled
from mrakit.cli._output import open_folder
from mrakit.cli._report import FILE_NAMES, Report
from mrakit.datasets import load_pulsar
from mrakit.estimators import AutoAlignment
from mrakit.io._contents import Contents
from mrakit.metrics import nrmse


def run(arguments: Namespace, console: Console) -> None:
    """Fit the photon counts as --auto does, and compare with what the known shifts give."""
    # A new folder each time lets the demo be run again without replacing anything.
    arguments.output = arguments.output or Path(tempfile.mkdtemp(prefix="mrakit-demo-"))
    folder = open_folder(arguments, FILE_NAMES)
    pulsar = load_pulsar()
    check_format(arguments.aligned, pulsar.X, CircularAligner())
    console.respell = respelled
    model = searched(AutoAlignment(verbose=console.shows_progress), pulsar.X)

    name = "the photon counts of pulsar J0030+0451"
    report = Report(name, Contents(pulsar.X), model, console)
    reference = pulsar.template - pulsar.template.mean()
    error, of_mean = (
        nrmse(reference, estimate - np.mean(estimate))
        for estimate in (model.signal_, pulsar.X.mean(axis=0))
    )
    report.summary |= {"nrmse": error, "nrmse_of_mean": of_mean}
    report.lines["Check"] = (
        f"relative error {error:.0%} against the average with the known shifts undone;\n"
        f"the plain mean of the rows has {of_mean:.0%}"
    )
    report.deliver(arguments, folder, reference=model.transform([pulsar.template])[0])
