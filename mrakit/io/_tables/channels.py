"""Tell by their headings which columns are the channels of one observation."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import Contents, TimeAxis, UnevenAxis, counted, listed, plain, quoted
from mrakit.io._tables.orientation import CHANNEL, SAMPLE_NAME, SWEEP
from mrakit.io._time import only_counts

_UNIT = r"[fpnuµμmkM]?(?:V|A|S|T|W|N|Pa|Hz|Ω|[Oo]hms?)|[Vv]olts?|[Aa]mp(?:ere)?s?|mmHg|°C|[nuµμcm]m"
_UNIT_IN_HEADING = re.compile(rf".*[(\[] ?({_UNIT}) ?[)\]]|({_UNIT})")
_SIGNALS = re.compile(r"(signals?|channels?)\W*", re.IGNORECASE)
_SWEEP = re.compile(rf"(?<![a-z])({SWEEP})[\W_]*\d+", re.IGNORECASE)
_CHANNEL = re.compile(rf"(?<![a-z]){CHANNEL}[\W_]*(\d+|[a-h]\b)", re.IGNORECASE)
_UNCERTAINTY = re.compile(r"(.*[\W_])?(err(or)?|sigma|unc(ertainty)?|stderr)([\W_].*)?", re.I)
#: More columns than this, without words for names, are likelier the samples of a table of rows.
_MOST_UNNAMED = 16


def names_an_uncertainty(name: str) -> bool:
    """Tell whether a column holds another's error bars."""
    return _UNCERTAINTY.fullmatch(name) is not None


@dataclass
class Headings:
    """What the header says of each column of samples. What it does not say is empty."""

    names: list[str]
    units: list[str]
    #: The cells of a line that starts with a word such as "Signals".
    signals: list[str]

    @classmethod
    def of(
        cls, names: Sequence[str], lines: Sequence[Sequence[str]], columns: list[int]
    ) -> "Headings":
        """Read some columns of the names, and of the other lines above the table."""

        def unit(column: int) -> str:
            cells = (plain(line[column]) for line in (names, *reversed(lines)))
            found = next(filter(None, map(_UNIT_IN_HEADING.fullmatch, cells)), None)
            return re.sub("(?i)volts?", "V", found[1] or found[2]) if found else ""

        told = next(
            (line for line in lines if _SIGNALS.fullmatch(plain(line[0]))), [""] * len(names)
        )
        signals = [plain(told[j]) for j in columns]
        return cls([plain(names[j]) for j in columns], list(map(unit, columns)), signals)

    @property
    def are_sweeps(self) -> bool:
        """Whether every column is named like a repetition, such as Trace 3."""
        return all(map(_SWEEP.search, self.names))

    @property
    def are_sweeps_of_signals(self) -> bool:
        """Whether the header says that each column is one sweep of a signal, and of which."""
        return self.are_sweeps and (all(self.signals) or self.by_sweep() is not None)

    def by_sweep(self) -> Array | None:
        """Return the columns as (sweep, channel), if several signals come round again."""
        tokens = [_part(_CHANNEL, name) for name in self.names]
        for kinds in (self.signals, tokens if self.are_sweeps else [""], self.units):
            counts, places = Counter(kinds), np.arange(len(kinds))
            if "" in counts or len(counts) < 2 or min(counts.values()) < 2:
                continue
            periods = (n for n in range(2, len(kinds) // 2 + 1) if not len(kinds) % n)
            if period := next((n for n in periods if kinds == kinds[:n] * (len(kinds) // n)), 0):
                return places.reshape(-1, period)
            if len(set(counts.values())) == 1:  # All the sweeps of one signal, then of the next.
                return np.transpose([places[np.equal(kinds, kind)] for kind in counts])
        return None


def group_channels(contents: Contents, headings: Headings, *, single: bool, chosen: bool) -> None:
    """Turn rows that were columns into the channels of sweeps, or of a file's one observation.

    ``chosen`` says that the user named the columns.
    """
    (n_columns, length), names = contents.X.shape, headings.names
    if n_columns < 2 or length < 2:
        return
    has_axis = bool(contents.time or contents.uneven)
    if (places := headings.by_sweep()) is not None:
        contents.X, contents.is_series = contents.X[places], True
        firsts = [names[j] for j in places[:, 0]]
        contents.carried = {"name": [_part(_SWEEP, name) or name for name in firsts]}
        contents.notes.append(
            f"read {counted(len(places), 'sweep')} of {counted(places.shape[1], 'channel')}, the "
            f"first from {listed(quoted(names[j]) for j in places[0])}; --columns picks others"
        )
    elif (
        single and has_axis and headings.are_sweeps and len({_SWEEP.sub("", n) for n in names}) == 1
    ):
        contents.is_series = True
    elif single and (chosen or _are_channels(headings, contents.time or contents.uneven)):
        contents.X, contents.channels = contents.X[None], tuple(names) * all(names)
        described = f" ({listed(map(quoted, names))})" * all(names)
        contents.notes.append(f"read {n_columns} columns as channels{described}; --columns picks")
    elif len(units := set(headings.units) - {""}) > 1 and not single:
        contents.warnings.append(
            f"the columns are in different units ({listed(sorted(units))}), but each is read as an "
            "observation of one signal. Pick those of one signal with --columns."
        )


def _part(pattern: re.Pattern[str], name: str) -> str:
    return found[0] if (found := pattern.search(name)) else ""


def _are_channels(headings: Headings, axis: TimeAxis | UnevenAxis | None) -> bool:
    names = headings.names
    if all(map(SAMPLE_NAME.fullmatch, names)):
        return False
    if all(headings.units) or all(map(_CHANNEL.search, names)):
        return True
    are_words = all(re.match(r"[^\W\d]", name) for name in names)
    return axis is not None and (
        are_words or (len(names) <= _MOST_UNNAMED and not only_counts(axis))
    )
