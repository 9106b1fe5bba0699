"""Read one observation from each of several files."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import Contents, ReadError, TimeAxis, counted, listed, quoted
from mrakit.io._gaps import suspect_codes
from mrakit.io._limits import check_fits

_BESIDE_THE_DATA = re.compile(r"(readme|licen[cs]e)\b.*|thumbs\.db|desktop\.ini", re.IGNORECASE)
_HIDDEN = (".", "~$")


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sort paths by the values of the numbers in them: shot2 comes before shot10."""

    def key(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", str(path).casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)

    return sorted(paths, key=key)


def list_folder(folder: Path) -> tuple[list[Path], list[str]]:
    """Return the folder's files of its commonest kind, and a note on what else is there."""
    shown = in_natural_order(path for path in folder.iterdir() if not path.name.startswith(_HIDDEN))
    if any((folder / name).exists() for name in (".zarray", ".zgroup", "zarr.json")):
        raise ReadError(
            "this is a Zarr store, which is not read. In Python, the estimators take "
            f"X = zarr.open({str(folder)!r}, mode='r') as it is; or numpy.save('rows.npy', X[:])"
        )
    files = [path for path in shown if path.is_file() and not _BESIDE_THE_DATA.fullmatch(path.name)]
    if not files:
        raise ReadError("the folder holds no files to read. Its own folders are not searched.")
    (kind, count), *others = Counter(map(_kind, files)).most_common()
    if tied := [other for other, n in others if n == count]:
        kinds = listed(map(quoted, [kind, *tied]))
        raise ReadError(f"the folder holds files of several kinds: {kinds}. Name those to read.")
    chosen = [path for path in files if _kind(path) == kind]
    skipped = [quoted(path.name) for path in in_natural_order(set(shown) - set(chosen))]
    return chosen, [f"skipped {listed(skipped)}"] if skipped else []


def as_single(contents: Contents) -> Contents:
    """Bring what one file holds, which is a row, a column or an array, to one observation."""
    n_columns, length = contents.X.shape[:2]
    if length == 1 and contents.X.ndim == 2:
        contents.X = contents.X.T
    elif n_columns > 1:
        raise ReadError(
            f"each of several files holds one observation, but this has {length} rows of "
            f"{n_columns} numbers. Pick one column with --columns, or read the file by itself."
        )
    return contents


def read_each(
    paths: Sequence[Path], read: Callable[[Path], Contents], blaming: Callable[[], Any]
) -> Contents:
    """Stack what ``read`` finds in each file. ``blaming`` words the faults of the whole set."""
    names = [path.name for path in paths]
    names = names if len(set(names)) == len(names) else list(map(str, paths))
    parts = [read(paths[0])]
    with blaming():
        check_fits(2 * len(paths) * parts[0].X.nbytes, f"reading {counted(len(paths), 'file')}")
    parts += map(read, paths[1:])
    with blaming():
        _check_shapes([part.image_shape or part.X.shape[1:] for part in parts], names)
    X: Array = np.concatenate([part.X for part in parts])

    named = list(zip(names, parts, strict=True))
    contents = Contents(X, {"file": names}, image_shape=parts[0].image_shape)
    contents.notes.append(f"read {counted(len(paths), 'file')}: {listed(map(quoted, names), 3)}")
    for note, count in Counter(note for part in parts for note in part.notes).most_common(12):
        first = next(name for name, part in named if note in part.notes)
        where = "each" if count == len(parts) else first + f" and {count - 1} more" * (count > 1)
        contents.notes.append(f"in {where}, {note}")
    gaps = (f"{name}, {part.first_gap}" for name, part in named if part.first_gap)
    contents.first_gap = next(gaps, None)
    contents.warnings = [f"in {name}, {text}" for name, part in named for text in part.warnings][:3]
    contents.warnings += suspect_codes(X)
    contents.time = _shared_axis({name: part.time for name, part in named}, contents)
    return contents


def _kind(path: Path) -> str:
    """Return the suffix, which in shot.001 and shot.002 is the same."""
    return re.sub(r"^\.\d+$", ".0", path.suffix.lower())


def _check_shapes(shapes: list[tuple[int, ...]], names: list[str]) -> None:
    usual = Counter(shapes).most_common(1)[0][0]

    def size(shape: tuple[int, ...]) -> str:
        return counted(shape[0], "sample") if len(shape) == 1 else f"shape {shape}"

    odd = [f"{quoted(n)} has {size(s)}" for n, s in zip(names, shapes, strict=True) if s != usual]
    if odd:
        raise ReadError(
            f"{listed(odd, 3)}, where {quoted(names[shapes.index(usual)])} has {size(usual)}. "
            "Observations must be equally long: cut them, or leave out the odd files."
        )


def _shared_axis(axes: dict[str, TimeAxis | None], contents: Contents) -> TimeAxis | None:
    """Return the files' time axis, counted from each one's start if they start differently."""
    known = {name: axis for name, axis in axes.items() if axis is not None}
    if not known:
        return None
    first_name, first = next(iter(known.items()))
    for name, axis in known.items():
        drift = abs(axis.interval - first.interval) * contents.X.shape[-1]
        if drift > abs(first.interval) / 2 or axis.unit != first.unit:
            contents.warnings.append(
                f"{quoted(name)} has a sample every {axis.interval:g} {axis.unit or 'units'}, and "
                f"{quoted(first_name)} every {first.interval:g} {first.unit or 'units'}. Resample "
                "them to one rate."
            )
            return None
    if np.ptp([axis.start for axis in known.values()]) > abs(first.interval) / 2:
        contents.notes.append("the files start at different times; counted from each one's start")
        return first._replace(start=0.0)
    return first
