"""The .ts layout of the UCR and UEA time-series archives."""

from collections.abc import Iterator
from dataclasses import replace

from mrakit.io._contents import Contents, ReadError, ReadOptions, Report, Row
from mrakit.io._tables.body import Dialect
from mrakit.io._tables.table import read_table


def read_ts(
    lines: Iterator[tuple[int, str]], dialect: Dialect, options: ReadOptions, report: Report
) -> Contents:
    """Read lines such as ``1.5,2.5,?:label``, which follow a block of ``@tag value`` lines."""
    if options.long:
        raise ReadError("a .ts file has an observation on each line, so --long does not apply.")
    tags = _read_tags(lines)
    if tags.get("timestamps") == "true":
        raise ReadError("series with their own time stamps are not read. Resample them evenly.")
    has_label = "true" in (tags.get("classlabel"), tags.get("targetlabel"))
    labels: list[str] = []

    # Every channel is read only where one need not be picked, side by side in one table.
    takes_all = options.keep_shape and not (options.key or options.columns or options.transpose)
    n_channels = 0

    def rows() -> Iterator[Row]:
        nonlocal n_channels
        for number, line in lines:
            channels = line.strip().split(":")
            n_channels = n_channels or max(len(channels) - has_label, 1)
            if len(channels) != n_channels + has_label:
                raise ReadError(
                    f"row {number}, column {line.count(',') + 1}: the row has {len(channels)} "
                    f"parts between colons, not {n_channels + has_label}. Is the file cut off?"
                )
            labels.extend(label.strip() for label in channels[n_channels:])
            picked = (
                channels[:n_channels]
                if takes_all
                else [channels[_channel(options.key, n_channels)]]
            )
            if len({channel.count(",") for channel in picked}) > 1:
                raise ReadError(
                    f"row {number}: its channels differ in length. Pick one with --key."
                )
            yield Row(number, ",".join(picked).split(","))

    plain = replace(options, header=False, columns=options.columns or "1:", decimal=".")
    contents = read_table(rows(), dialect, plain, report)
    if takes_all and n_channels > 1:
        contents.X = contents.X.reshape(len(contents.X), n_channels, -1)
    if has_label and not options.transpose:
        contents.carried["label"] = labels[: contents.X.shape[0]]
        contents.notes.append("carried, not fitted: 'label'")
    return contents


def _read_tags(lines: Iterator[tuple[int, str]]) -> dict[str, str]:
    tags: dict[str, str] = {}
    for _, line in lines:
        tag, value, *_ = [*line.lower().split(), ""]
        if tag == "@data":
            return tags
        if tag == "@attribute":
            raise ReadError("ARFF and .tsf files are not read. Use the .ts or .tsv version.")
        tags[tag.removeprefix("@")] = value
    raise ReadError("the file starts like a .ts file, but has no @data line.")


def _channel(key: str | None, n_channels: int) -> int:
    if key is None and n_channels == 1:
        return 0
    if key is not None and key.isdecimal() and 1 <= int(key) <= n_channels:
        return int(key) - 1
    raise ReadError(
        f"each row has channels 1 to {n_channels}. Pick one with --key, or fit all with --channels."
    )
