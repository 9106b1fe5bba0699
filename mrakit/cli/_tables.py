"""Write tables as CSV that a spreadsheet opens as it is meant."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from mrakit._typing import Array
from mrakit.io._tables.columns import unique_names

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    "oct(ober)?|nov(ember)?|dec(ember)?"
)
# A spreadsheet shows plain numbers as they are written, and cannot mistake an ISO date.
_KEPT_BY_SPREADSHEETS = re.compile(
    r"(?!(\D*\d){16})(?!-0$)-?(0|[1-9]\d{0,10})(\.\d*[1-9])?"
    r"|\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?"
)
_ALTERED_BY_SPREADSHEETS = re.compile(
    "|".join(
        [
            r"\s*[-=+@].*",  # Run as a formula.
            r"(?=.*\d)[-+\d\s.,:/()%$€£¥]+(e[-+]?\d+| [ap]|[ap]m)?",  # A number or a time.
            rf"(?=.*\d)[-\d\s.,/]*({_MONTH})[-\d\s.,/]*",
            r"true|false|#n/a|#[a-z/0]+[!?]",
        ]
    ),
    re.IGNORECASE | re.DOTALL,
)
_LINE_BREAKS = re.compile("[\0\v\f\r\x1a\x1c-\x1e\x85\u2028\u2029]")


def as_text(cell: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would run or rewrite."""
    # CSV writers leave these unquoted, and to some readers what follows is a new row.
    cell = _LINE_BREAKS.sub(lambda found: ascii(found[0])[1:-1], cell)
    is_safe = _KEPT_BY_SPREADSHEETS.fullmatch(cell) or not _ALTERED_BY_SPREADSHEETS.fullmatch(cell)
    return cell if is_safe else f"'{cell}"


def tidied(times: Array) -> Array:
    """Round off what arithmetic adds to times, as in 3 × 0.1, and make -0 plain 0."""
    largest = np.abs(times).max()
    is_ordinary = 1e-200 < largest < 1e200
    return (times.round(14 - int(np.log10(largest) + 1)) if is_ordinary else times) + 0.0


def in_parts(name: str, values: Array) -> dict[str, Array]:
    """Return a column by its name, or a complex one as its real and its imaginary part."""
    if np.iscomplexobj(values):
        return {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return {name: values}


def labelled(
    carried: Mapping[str, Sequence[str]], results: Mapping[str, Any], first_row: int = 0
) -> pd.DataFrame:
    """Return results for consecutive rows, after the labels that their file had for them."""
    table = pd.DataFrame(results)
    # The results keep their names: a label that is called the same gets a number.
    names = unique_names([*results, *map(as_text, carried)])[len(results) :]
    rows = slice(first_row, first_row + len(table))
    labels = {
        name: list(map(as_text, cells[rows]))
        for name, cells in zip(names, carried.values(), strict=True)
    }
    return pd.concat([pd.DataFrame(labels, index=table.index), table], axis=1)


def write_csv(stream: IO[bytes], parts: Iterable[pd.DataFrame], *, mark: bool = False) -> None:
    """Write the parts of one table. ``mark`` starts it with UTF-8's byte-order mark."""
    stream.write(codecs.BOM_UTF8 if mark else b"")
    for index, part in enumerate(parts):
        text = part.to_csv(index=False, header=index == 0, na_rep="NaN", lineterminator="\n")
        stream.write(text.encode(errors="replace"))


def needs_mark(carried: Mapping[str, Sequence[str]]) -> bool:
    """Tell whether there are labels that Excel would garble in a file with no byte-order mark."""
    return not all(name.isascii() and "".join(cells).isascii() for name, cells in carried.items())


def rows_as_tables(
    blocks: Iterable[Array], carried: Mapping[str, Sequence[str]], n_channels: int
) -> Iterator[pd.DataFrame]:
    """Give blocks of rows their labels, and the column names s0, s1, or c0_s0 for channels."""
    first_row = 0
    for block in blocks:
        channels, columns = block.reshape(len(block), n_channels, -1), {}
        for channel, sample in np.ndindex(channels.shape[1:]):
            name = f"c{channel}_s{sample}" if n_channels > 1 else f"s{sample}"
            columns.update(in_parts(name, channels[:, channel, sample]))
        yield labelled(carried, columns, first_row)
        first_row += len(block)
