"""Everything that follows a fit, which ``mrakit fit`` and ``mrakit demo`` share."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from mrakit._typing import Array
from mrakit.cli import _summary
from mrakit.cli._console import Console, as_json
from mrakit.cli._figure import can_draw, fit_page
from mrakit.cli._methods import method_of
from mrakit.cli._output import Folder, aligned_lines, text_writer
from mrakit.cli._review import Review, wrapped
from mrakit.cli._rows import describe_rows, row_writers
from mrakit.cli._tables import write_csv
from mrakit.io._atomic import Writer
from mrakit.io._contents import Contents
from mrakit.io._saved.models import write_model

FILE_NAMES = ("signal.csv", "shifts.csv", "summary.json", "model.npz", "figure.png")


class Report:
    """A fitted model and its rows, described. A command may add to ``summary`` and ``lines``."""

    def __init__(
        self,
        name: str,
        contents: Contents,
        fitted: Any,
        console: Console,
        *,
        checks: bool = True,
    ) -> None:
        self._contents, self._console = contents, console
        self._model = model = getattr(fitted, "best_estimator_", fitted)
        self._rows = describe_rows(model.set_params(verbose=False), contents)
        self.summary = _summary.describe_run(name, contents, model) | {"method": method_of(model)}
        self.lines = _summary.fit_in_words(self.summary, model)
        self.lines["Shifts"] = _summary.shifts_in_words(model, self._rows, contents.time)
        self.lines |= _summary.row_model_in_words(self._rows, model.signal_.dtype.kind == "c")
        self._review = Review(fitted, contents, console, checks=checks)
        self.lines |= self._review.lines
        self.summary |= self._review.summary

    def deliver(
        self, arguments: Namespace, folder: Folder | None, reference: Array | None = None
    ) -> None:
        """Write the folder, if there is one, and print the result."""
        console = self._console
        if not self._review.has_signal and "signal_std" in self.summary:
            self.lines["Error bar"] += ", which holds only if there is a signal"
        self.lines["Verdict"] = wrapped(self._review.verdict)
        draws = folder is not None and can_draw(console)
        self.summary |= {"notes": list(console.notes), "warnings": list(console.warnings)}
        if folder is not None:
            writers: dict[str, Writer] = {
                "signal.csv": partial(
                    write_csv, parts=[_summary.signal_table(self._model, self._contents.time)]
                ),
                **row_writers(self._model, self._contents, self._rows, arguments.aligned),
                "summary.json": text_writer(as_json(self.summary, indent=2)),
                "model.npz": partial(write_model, self._model),
            }
            if draws:
                writers["figure.png"] = self._page(reference)
                self.lines["Figure"] = str(folder.path / "figure.png")
            folder.write(writers, console)
        elif "signals" not in self.summary:
            self.lines["Values"] = _summary.values_in_words(self._model.signal_)
        everything = self.summary | self._rows | {"labels": self._contents.carried}
        console.result(as_json(everything) if arguments.json else aligned_lines(self.lines))

    def _page(self, reference: Array | None) -> Writer:
        data = _summary.data_in_words(self.summary | {"file": Path(self.summary["file"]).name})
        return fit_page(
            self._model,
            self._contents.X,
            self._rows["signed_shifts"],
            title=f"{data}, method {self.summary['method']}",
            review=self._review,
            reference=reference,
            time=self._contents.time,
        )
