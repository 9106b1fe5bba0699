"""Read one observation, or a run of them, from each of several files."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrakit._typing import Array
from mrakit.io._arrays.stored import joined
from mrakit.io._arrays.zarr_stores import is_zarr
from mrakit.io._contents import Contents, ReadError, TimeAxis, counted, listed, quoted
from mrakit.io._gaps import suspect_codes
from mrakit.io._grid import on_one_grid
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
    files = [path for path in shown if path.is_file() or is_zarr(path)]
    files = [path for path in files if not _BESIDE_THE_DATA.fullmatch(path.name)]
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
    if contents.is_series:
        return contents
    if length == 1 and contents.X.ndim == 2:
        contents.X = contents.X.T
    elif n_columns > 1:
        raise ReadError(
            f"each of several files holds one observation, but this has {length} rows of "
            f"{n_columns} numbers. Pick one column with --columns, or several to be its channels, "
            "or read the file by itself."
        )
    return contents


def read_each(
    paths: Sequence[Path],
    read: Callable[[Path], Contents],
    blaming: Callable[[], Any],
    *,
    resample: bool,
) -> Contents:
    """Stack what ``read`` finds in each file. ``blaming`` words the faults of the whole set."""
    names = [path.name for path in paths]
    names = names if len(set(names)) == len(names) else list(map(str, paths))
    found: list[tuple[str, Path, Contents]] = []
    covered: set[Path] = set()
    for name, path in zip(names, paths, strict=True):
        if path.absolute() in covered:
            continue
        part = read(path)
        if part.covers:  # Of an OME series, any file may be the one that describes the others.
            covered |= part.covers
            found = [each for each in found if each[1].absolute() not in part.covers]
        elif not found and type(part.X) is np.ndarray:
            with blaming():
                check_fits(2 * len(paths) * part.X.nbytes, f"reading {counted(len(paths), 'file')}")
        found.append((name, path, part))
    named = [(name, part) for name, _, part in found]
    _match_channels([part for _, part in named])
    with blaming():
        contents = _stacked(named, resample)
    contents.notes.insert(0, f"read {counted(len(paths), 'file')}: {listed(map(quoted, names), 3)}")
    if not covered or len(named) > 1:
        contents.carried["file"] = [name for name, part in named for _ in range(part.X.shape[0])]
    contents.notes += _gathered([(name, part.notes) for name, part in named], 12)
    contents.warnings += _gathered([(name, part.warnings) for name, part in named], 3)
    gaps = (f"{name}, {part.first_gap}" for name, part in named if part.first_gap)
    contents.first_gap = next(gaps, None)
    return contents


def _match_channels(parts: list[Contents]) -> None:
    """Put each file's channels in the order of the first one's, by their names."""
    usual = parts[0].channels
    for part in (each for each in parts if usual and each.channels not in (usual, ())):
        if sorted(part.channels) == sorted(set(usual)):
            part.X = part.X[:, [part.channels.index(name) for name in usual]]
            part.notes.append("put the channels in the order of the first file's")
        else:
            part.warnings.append(
                f"the channels {listed(map(quoted, part.channels))} are read as the first file's "
                f"{listed(map(quoted, usual))}. If they are others, pick some with --columns."
            )


def _gathered(remarks: list[tuple[str, list[str]]], most: int) -> list[str]:
    """Give each of the commonest remarks once, with the files that it is about."""
    texts = []
    for text, count in Counter(text for _, own in remarks for text in own).most_common(most):
        first = next(name for name, own in remarks if text in own)
        where = "each" if count == len(remarks) else first + f" and {count - 1} more" * (count > 1)
        texts.append(f"in {where}, {text}")
    return texts


def _kind(path: Path) -> str:
    """Return the suffix, which in shot.001 and shot.002 is the same, as in .tif and .tiff."""
    suffix = re.sub(r"^\.\d+$", ".0", path.suffix.lower())
    return {".jpeg": ".jpg", ".tiff": ".tif"}.get(suffix, suffix)


def _stacked(named: list[tuple[str, Contents]], resample: bool) -> Contents:
    """Join the files' rows: as they are, or on one grid if their axes differ."""
    parts = [part for _, part in named]
    axes = {name: axis for name, part in named if (axis := part.time or part.uneven) is not None}
    if len({axis.unit for axis in axes.values()} - {None}) > 1:
        units = {axis.unit: f"{quoted(name)} in {axis.unit}" for name, axis in axes.items()}
        raise ReadError(f"the axes are in different units: {listed(units.values())}. Convert them.")
    unit = next(filter(None, (axis.unit for axis in axes.values())), None)
    times = [_times(part) for part in parts] if all(name in axes for name, _ in named) else []
    is_even = not any(part.uneven for part in parts)
    is_shared = all(np.array_equal(each, times[0]) for each in times)
    has_one_rate = is_even and _have_one_rate([part for part in parts if part.time])
    if not is_shared and (resample or not has_one_rate):
        _check_shapes([part.X.shape[1:-1] for part in parts], named, "")
        warnings = suspect_codes(np.concatenate([np.ravel(part.X) for part in parts]))
        times = [own for own, part in zip(times, parts, strict=True) for _ in range(len(part.X))]
        X, axis, note = on_one_grid(times, [row for part in parts for row in part.X[:]], unit)
        return Contents(X, notes=[f"the files' axes differ; {note}"], time=axis, warnings=warnings)

    advice = " --resample keeps the range that they share." * bool(times)
    _check_shapes(list(map(_row_shape, parts)), named, advice)
    contents = Contents(joined([part.X for part in parts]), image_shape=parts[0].image_shape)
    if not any(part.is_series for part in parts):
        contents.warnings = suspect_codes(contents.X)
    if times and not is_even:
        contents.set_axis(parts[0].uneven)
        contents.warnings += [each.describe() for each in [parts[0].uneven] if each]
    elif axes and has_one_rate:
        known = [axis for axis in axes.values() if isinstance(axis, TimeAxis)]
        contents.time = known[0]._replace(unit=unit)
        if np.ptp([axis.start for axis in known]) > abs(known[0].interval) / 2:
            contents.time = contents.time._replace(start=0.0)
            contents.notes.append(
                "the files start at different times; counted from each one's start, where "
                "--resample would put them on one axis"
            )
    elif axes:
        lacking = next(name for name, _ in named if name not in axes)
        contents.warnings.append(
            f"the files' axes are uneven or differ, and none is found in {quoted(lacking)}, so "
            "shifts count each file's own samples. Mend that file's axis, or leave it out."
        )
    return contents


def _times(part: Contents) -> Array:
    if part.time is not None:
        return part.time.start + part.time.interval * np.arange(part.X.shape[-1])
    assert part.uneven is not None
    return part.uneven.times


def _have_one_rate(parts: list[Contents]) -> bool:
    """Tell whether even axes drift apart by less than half a sample."""
    steps = np.array([part.time.interval for part in parts if part.time])
    length = max((part.X.shape[-1] for part in parts), default=0)
    return not len(steps) or bool(np.ptp(steps) * length <= abs(steps[0]) / 2)


def _check_shapes(
    shapes: list[tuple[int, ...]], named: list[tuple[str, Contents]], advice: str
) -> None:
    usual = Counter(shapes).most_common(1)[0][0]

    def size(name: str, part: Contents) -> str:
        shape = _row_shape(part)
        return f"{quoted(name)} has " + (
            counted(shape[0], "sample") if len(shape) == 1 else f"shape {shape}"
        )

    if odd := [size(*each) for each, shape in zip(named, shapes, strict=True) if shape != usual]:
        raise ReadError(
            f"{listed(odd, 3)}, where {size(*named[shapes.index(usual)])}. Observations must be "
            f"equally long: cut them, or leave out the odd files.{advice}"
        )


def _row_shape(part: Contents) -> tuple[int, ...]:
    return part.image_shape if part.image_shape and part.X.ndim == 2 else part.X.shape[1:]
