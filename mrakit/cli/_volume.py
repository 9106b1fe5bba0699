"""What ``mrakit fit --aligner projection`` reports: a map, orientations, and their reliability."""

import tempfile
import textwrap
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mrakit._ctf import CTF
from mrakit._extras import require
from mrakit._typing import Array
from mrakit._warning import quiet
from mrakit.cli import _summary
from mrakit.cli._console import Console, as_json
from mrakit.cli._figure import can_draw, volume_page
from mrakit.cli._methods import method_of
from mrakit.cli._output import Folder, aligned_lines, text_writer
from mrakit.cli._rows import row_writers
from mrakit.diagnostics import detect_signal, half_set_agreement
from mrakit.io._atomic import Writer
from mrakit.io._contents import Contents, counted
from mrakit.io._saved.models import write_model
from mrakit.io._star import Particles

FILE_NAMES = (
    *("volume.mrc", "orientations.star", "shifts.csv"),
    *("summary.json", "model.npz", "figure.png"),
)


def report_volume(
    name: str,
    contents: Contents,
    model: Any,
    ctf: CTF | None,
    stored_side: int,
    arguments: Namespace,
    folder: Folder | None,
    console: Console,
) -> None:
    """Write the folder, if there is one, and print the result. The images may have been binned."""
    X, side = contents.X, len(model.signal_)
    shifts, binning = model.estimate_shifts(X, filters=ctf), stored_side / side
    particles = contents.particles or _listed(arguments, X.shape[0], stored_side)
    voxel_size = (
        binning * float(particles.pixel_sizes[0])
        if particles and particles.has_pixel_sizes
        else None
    )
    verdict = detect_signal(X, aligner=model.aligner_, random_state=0, n_jobs=model.n_jobs)
    summary = _summary.describe_run(name, contents, model) | {"method": method_of(model)}
    lines = _summary.fit_in_words(summary | {"signal": model.signal_[0]}, model)
    lines["Data"] = f"{counted(X.shape[0], 'image')} of {side}×{side} from {name}"
    lines["Data"] += f", binned from {stored_side}" * (binning > 1) + ", with a CTF" * bool(ctf)
    lines["Signal"] = f"a volume of {side}³ voxels" + (
        f" of {voxel_size:.3g} Å" if voxel_size else ""
    )
    lines["Signal"] += ", whose hand is unknown"
    summary = {key: value for key, value in summary.items() if key not in ("signal", "signal_std")}
    summary |= {"n_features": side**2, "voxel_size": voxel_size, "has_ctf": ctf is not None}
    agreement = None
    if not arguments.no_check and X.shape[0] > 1:
        console.note("fitting two halves of the images apart; --no-check skips that")
        with quiet():
            agreement = half_set_agreement(X, model, random_state=arguments.seed, filters=ctf)
        summary["fsc"] = {
            "frequencies": agreement.frequencies,
            "correlation": agreement.correlation,
        }
        summary["resolution"] = agreement.resolution
        lines["Half sets"] = _resolution_in_words(agreement.resolution, voxel_size)
    if not verdict.detected:
        console.warn(verdict.message)
    lines["Verdict"] = textwrap.fill(verdict.message, _summary.WIDTH)
    summary |= {"detected": verdict.detected, "pvalue": verdict.pvalue, "verdict": verdict.message}
    draws = folder is not None and can_draw(console)
    summary |= {"notes": list(console.notes), "warnings": list(console.warnings)}
    if folder is not None:
        writers: dict[str, Writer] = {"volume.mrc": partial(_write_map, model.signal_, voxel_size)}
        if particles is not None:
            oriented = particles.with_orientations(shifts * [binning, binning, 1, 1, 1])
            writers["orientations.star"] = text_writer(oriented.text())
        writers |= row_writers(model, contents, {"shifts": shifts}, arguments.aligned)
        writers["summary.json"] = text_writer(as_json(summary, indent=2))
        writers["model.npz"] = partial(write_model, model)
        if draws:
            title = f"{lines['Data']}, method {summary['method']}"
            writers["figure.png"] = volume_page(model.signal_, shifts, agreement, voxel_size, title)
            lines["Figure"] = str(folder.path / "figure.png")
        folder.write(writers, console)
    else:
        lines["Values"] = "-o DIR writes the map and the orientations"
    everything = summary | {"signal": model.signal_, "shifts": shifts}
    console.result(as_json(everything) if arguments.json else aligned_lines(lines))


def _listed(arguments: Namespace, n_images: int, side: int) -> Particles | None:
    """Return the table for a bare MRC stack, the only other file that RELION reads."""
    if arguments.more_files or not arguments.file.endswith(".mrcs") or arguments.transpose:
        return None
    mrcfile, path = require("mrcfile", "reading MRC files"), Path(arguments.file).expanduser()
    with mrcfile.open(path, permissive=True, header_only=True) as stack:
        pixel_size = float(stack.header.cella.x) / side
    return Particles.of_stack(str(path), n_images, side, pixel_size if pixel_size > 0 else 1.0)


def _resolution_in_words(frequency: float, voxel_size: float | None) -> str:
    if not frequency:
        return "they do not agree, so the volume is not to be trusted"
    unit = "Å" if voxel_size else "voxels"
    return f"they agree (correlation above 0.5) down to {(voxel_size or 1) / frequency:.3g} {unit}"


def _write_map(volume: Array, voxel_size: float | None, stream: IO[bytes]) -> None:
    mrcfile = require("mrcfile", "writing the volume")
    with tempfile.TemporaryDirectory() as folder:  # The library takes only a path.
        with mrcfile.new(path := Path(folder, "volume.mrc"), volume.astype(np.float32)) as made:
            made.voxel_size = voxel_size or 1.0
            made.header.label[0] = (
                "mrakit"  # In place of a date, so that equal maps are equal files.
            )
        stream.write(path.read_bytes())
