"""RELION's particle files: the images that they name, their CTFs, and orientations to write."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mrakit._ctf import CTF
from mrakit._extras import require
from mrakit._typing import Array
from mrakit.io._arrays.stored import StoredRows, reshaped
from mrakit.io._contents import Contents, ReadError, ReadOptions, counted, listed, quoted
from mrakit.io._source import Source

#: The column of each of a CTF's parameters, and its value if the column may be absent.
_CTF_COLUMNS: dict[str, tuple[str, float | None]] = {
    "defocus_u": ("rlnDefocusU", None),
    "defocus_v": ("rlnDefocusV", None),
    "angle": ("rlnDefocusAngle", None),
    "voltage": ("rlnVoltage", None),
    "spherical_aberration": ("rlnSphericalAberration", None),
    "amplitude_contrast": ("rlnAmplitudeContrast", None),
    "phase_shift": ("rlnPhaseShift", 0),
    "b_factor": ("rlnCtfBfactor", 0),
    "scale": ("rlnCtfScalefactor", 1),
    "phase_flipped": ("rlnCtfDataArePhaseFlipped", 0),
}
_GROUP, _NAME = "rlnOpticsGroup", "rlnImageName"


@dataclass(frozen=True)
class Particles:
    """A line for each image, and from RELION 3.1 on a table of what groups of them share."""

    table: pd.DataFrame
    optics: pd.DataFrame | None = None

    @classmethod
    def read(cls, source: Source) -> "Particles":
        """Parse a STAR file."""
        starfile = require("starfile", "reading STAR files")
        # The library takes only a path, and no byte-order mark or blank lines among the labels.
        lines = source.stream.read().decode("utf-8-sig", "replace").splitlines()
        kept = [line for line in map(str.strip, lines) if line and not line.startswith("#")]
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "particles.star")).write_text("\n".join(kept) + "\n", "utf-8")
            try:
                blocks = starfile.read(path, always_dict=True, parse_as_string=[_NAME])
            except (ValueError, TypeError):
                raise ReadError(
                    "a table is cut off, or its lines do not have a value for each label."
                ) from None
        tables = {
            name: pd.DataFrame([block]) if isinstance(block, dict) else block
            for name, block in blocks.items()
        }
        optics = tables.pop("optics", None)
        tables.pop("general", None)
        if "particles" not in tables and len(tables) != 1:
            raise ReadError(f"there is no block data_particles, only {listed(blocks) or 'text'}.")
        table = tables.get("particles", next(iter(tables.values())))
        if table.empty:
            raise ReadError("the table of particles is empty.")
        if (is_short := table.iloc[:, -1].isna() | (table.iloc[:, -1] == "")).any():
            raise ReadError(f"particle {is_short.argmax() + 1} lacks a value for each label.")
        return cls(table, optics)

    @classmethod
    def of_stack(cls, name: str, n_images: int, side: int, pixel_size: float = 1.0) -> "Particles":
        """List every image of an MRC stack, with the least optics that RELION accepts."""
        optics = {
            _GROUP: 1,
            "rlnOpticsGroupName": "opticsGroup1",
            "rlnVoltage": 300.0,
            "rlnSphericalAberration": 2.7,
            "rlnAmplitudeContrast": 0.1,
            "rlnImagePixelSize": pixel_size,
            "rlnImageSize": side,
            "rlnImageDimensionality": 2,
        }
        names = [f"{number:06d}@{name}" for number in range(1, n_images + 1)]
        return cls(pd.DataFrame({_NAME: names, _GROUP: 1}), pd.DataFrame([optics]))

    def has(self, label: str) -> bool:
        """Tell whether either table has a column."""
        return label in self.table or (self.optics is not None and label in self.optics)

    def numbers(self, label: str, default: float | None = None) -> Array:
        """Return a value for each image, from its own line or from its optics group."""
        if not self.has(label) and default is not None:
            return np.full(len(self.table), default)
        cells = self._column(label)
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
        if not np.isfinite(values).all():
            at = np.isfinite(values).argmin()
            raise ReadError(
                f"_{label} of particle {at + 1} is {quoted(str(cells.iloc[at]))}, not a number."
            )
        return values

    @property
    def has_pixel_sizes(self) -> bool:
        """Whether either layout's column is there."""
        return self.has("rlnImagePixelSize") or self.has("rlnDetectorPixelSize")

    @property
    def pixel_sizes(self) -> Array:
        """In Å. The old layout has the detector's in µm, and a magnification."""
        if not self.has("rlnImagePixelSize") and self.has("rlnDetectorPixelSize"):
            return 1e4 * self.numbers("rlnDetectorPixelSize") / self.numbers("rlnMagnification")
        return self.numbers("rlnImagePixelSize")

    def ctf(self, binning: float = 1.0) -> CTF:
        """Return the images' transfer functions, for pixels that are so many times as wide."""
        if self.numbers("rlnCtfDataAreCtfPremultiplied", 0).any():
            raise ReadError(
                "the images are premultiplied by their CTF, which colours their noise. Extract "
                "them again without that."
            )
        values = {name: self.numbers(*column) for name, column in _CTF_COLUMNS.items()}
        pixel_sizes = binning * self.pixel_sizes
        try:
            return CTF(**values, pixel_size=pixel_sizes)
        except ValueError as error:
            raise ReadError(str(error)) from None

    def images(self, folder: Path) -> StoredRows:
        """Return the images, left in their stacks. ``folder`` holds the STAR file."""
        parts = self._column(_NAME).str.extract(r"^(?:(\d+)@)?(.*)$")
        owners, names = pd.factorize(parts[1])
        stacks = _Stacks([_find(name, folder) for name in names], owners, parts[0].fillna(1))
        if self.has_pixel_sizes:
            least, most = self.pixel_sizes.min(), self.pixel_sizes.max()
            if most > 1.01 * least:
                raise ReadError(
                    f"the images' pixels are from {least:g} to {most:g} Å wide. Extract them again "
                    "at one size, or fit each optics group apart."
                )
        return StoredRows(stacks, stacks.shape, reverse=False, codes=())

    def with_orientations(self, shifts: Array) -> "Particles":
        """Set the columns for shifts ``(down, right, rot, tilt, psi)``, in the stacks' pixels.

        RELION's origin is the translation that undoes ours.
        """
        suffix, unit = ("", 1) if self.optics is None else ("Angst", self.pixel_sizes)
        columns = {
            f"rlnOrigin{axis}{suffix}": 0 - unit * shifts[:, at] for at, axis in enumerate("YX")
        }
        columns |= zip(("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), shifts.T[2:], strict=True)
        # Priors and earlier origins refer to another map.
        stale = self.table.filter(regex="^rln(Origin[XYZ]|Angle(Rot|Tilt|Psi))").columns
        return Particles(self.table.drop(columns=stale).assign(**columns), self.optics)

    def text(self) -> str:
        """Return the STAR file, in the layout that was read."""
        starfile = require("starfile", "writing STAR files")
        blocks = {"optics": self.optics, "particles": self.table}
        text = starfile.to_string({"": self.table} if self.optics is None else blocks)
        # Without the library's date, equal results are equal files.
        text = text[text.index("data_") :]
        return (
            text if self.optics is None else re.sub("(?m)^data_", "# version 30001\n\ndata_", text)
        )

    def _column(self, label: str) -> pd.Series:
        if label in self.table:
            return self.table[label]
        if self.optics is None or label not in self.optics:
            raise ReadError(f"the column _{label} is missing.")
        if _GROUP not in self.table or _GROUP not in self.optics:
            raise ReadError(f"the column _{_GROUP} is missing.")
        groups, own = self.optics.set_index(_GROUP)[label], self.table[_GROUP]
        if not groups.index.is_unique:
            raise ReadError("data_optics lists an optics group twice.")
        if not (is_known := own.isin(groups.index)).all():
            raise ReadError(f"data_optics lacks the optics group {own[~is_known].iloc[0]}.")
        return groups.loc[own]


def read_star(source: Source, options: ReadOptions) -> Contents:
    """Read the images that a STAR file names."""
    if options.transpose or options.key is not None or options.single or options.template:
        raise ReadError("a STAR file lists a stack of images: name it alone, without options.")
    particles = Particles.read(source)
    X = particles.images(Path(source.name).expanduser().absolute().parent)
    return Contents(
        X if options.keep_shape else reshaped(X, (X[0].size,)),
        image_shape=X.shape[1:],
        particles=particles,
    )


class _Stacks:
    """Images of many MRC files, each of which is open only while it is read."""

    dtype = np.dtype(np.float32)

    def __init__(self, paths: list[Path], owners: Array, numbers: Any) -> None:
        self._paths, self._owners, self._places = paths, owners, np.array(numbers, np.intp) - 1
        shapes = {}
        for owner, places in pd.Series(self._places).groupby(owners):
            with _mapped(path := paths[owner]) as images:
                n_images, shapes[images.shape[1:]] = len(images), path
            if len(beyond := places[(places < 0) | (places >= n_images)]):
                raise ReadError(
                    f"particle {beyond.index[0] + 1} is image {beyond.iloc[0] + 1} of {path}, "
                    f"which holds {counted(n_images, 'image')}, counted from 1."
                )
        if len(shapes) > 1:
            found = listed(f"{shape} in {path}" for shape, path in shapes.items())
            raise ReadError(f"the images differ in shape: {found}.")
        self.shape = (len(owners), *next(iter(shapes)))

    def __getitem__(self, index: Any) -> Array:
        owners, places = self._owners[index], self._places[index]
        values = np.empty((*np.shape(owners), *self.shape[1:]), self.dtype)
        for owner in np.unique(owners):
            with _mapped(self._paths[owner]) as images:
                values[owners == owner] = images[np.asarray(places)[owners == owner]]
        return values


@contextmanager
def _mapped(path: Path) -> Iterator[Array]:
    mrcfile = require("mrcfile", "reading the images of STAR files")
    try:
        with warnings.catch_warnings():  # Microscopes often leave out the signature.
            warnings.filterwarnings("ignore", module="mrcfile")
            stack = mrcfile.mmap(path, permissive=True)
    except ValueError:
        stack = None
    if stack is None or stack.data is None or stack.data.dtype.kind == "c" or stack.data.ndim > 3:
        raise ReadError(f"{path} is cut off, or is not an MRC stack of images.")
    with stack:
        yield stack.data.reshape(-1, *stack.data.shape[-2:])


def _find(name: str, folder: Path) -> Path:
    """RELION names stacks from the project's folder, which is usually above the STAR file."""
    for start in (folder, *folder.parents, Path.cwd()):
        if os.path.isfile(start / name):  # noqa: PTH113  # It is False for a forbidden folder.
            return start / name
    raise ReadError(
        f"the stack {name!r} is missing. It was sought from the STAR file's folder, those above "
        "it, and the current one: run from RELION's project folder."
    )
