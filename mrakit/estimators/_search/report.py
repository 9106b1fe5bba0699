"""What a search did, as a table and in words."""

from typing import Any

import numpy as np
import pandas as pd

from mrakit._engine import Batch, Frame
from mrakit._typing import Array
from mrakit.estimators._mismatch import examine
from mrakit.estimators._search.settings import Settings, as_code
from mrakit.estimators._search.stepwise import Search, Step
from mrakit.estimators._search.trials import MOST_EXAMINED
from mrakit.exceptions import ModelMismatchWarning, WeakSignalWarning

#: Error bars fail from a fifth of the signal. At twice that, simulated fits begin to lose it.
_UNTRUSTED = 0.4
_COLUMNS = ("fault", "settings", "held_out_score", "gain", "disagreement", "kept", "best", "reason")


def table_of(search: Search | None) -> pd.DataFrame:
    """Return a line for each trial."""
    lines = []
    if search is not None:
        start = Step("none", search.first, search.first, True, "the start")
        plain = Settings(search.first.settings.grid)
        lines = [
            (
                fault,
                as_code(trial.settings.changes_from(plain)),
                float(np.nansum(trial.scores) / max(np.isfinite(trial.scores).sum(), 1)),
                float(trial.gains_over(before).mean()),
                trial.disagreement,
                is_kept,
                trial is search.best,
                reason,
            )
            for fault, before, trial, is_kept, reason in [start, *search.steps]
        ]
    return pd.DataFrame(lines, columns=_COLUMNS)


def verdict_on(
    model: Any, search: Search | None, rows: Array, n_rows: int
) -> tuple[str, type[Warning] | None]:
    """Return what a sample shows of the winner, fitted to all rows, and the warning that is due."""
    if search is None:
        reason = "There are too few rows that vary, or too few samples, to choose a model"
        return f"{reason}, so the plain one is used.", None
    faults = ", ".join(dict.fromkeys(step.fault for step in search.cures))
    sentences = [f"Allowed for: {faults}." if faults else "The plain model was kept."]
    findings, found = examine(model, rows := rows[:MOST_EXAMINED], n_rows)
    harmful = [each.seen for each in findings.harmful]
    if harmful:
        sentences.append(
            f"No model that was tried fits these rows: they {'; they '.join(harmful[:3])}. The "
            "result is that of the best, and its error bars may be too narrow."
        )
        if search.best.settings.n_components == 1:
            sentences.append("check_model tells whether classes would help.")
    # The spread of the candidates is the error of a shift that its row says nothing of.
    if (
        found
        and np.nanmedian(model._fitted_model().shift_stds(Batch.of(rows, Frame())))
        > found.geometry.space.prior_spread / 2
        > 0
    ):
        sentences.append("The noise leaves the shifts of most rows undetermined.")
    if is_faint := (error := _stated_error(model, rows, n_rows)) > _UNTRUSTED:
        sentences.append(
            f"The signal's error bars are {error:.0%} of its size. So faint a signal may be drawn "
            "from the noise, and its shifts with it. More rows, or max_shift, may help."
        )
    category = ModelMismatchWarning if harmful else WeakSignalWarning if is_faint else None
    return " ".join(sentences), category


def _stated_error(model: Any, rows: Array, n_rows: int) -> float:
    """Return the relative error of the signal's shape by its error bars, or 0 if it has none."""
    variance = np.mean(getattr(model, "signal_std_", 0.0) ** 2)
    if (fitted := model._fitted_model()).model.free_level:  # Less that of the signal's level.
        variance -= np.nanvar(fitted.baselines(Batch.of(rows, Frame())), axis=0).mean() / n_rows
    spread = np.mean(np.var(model.signal_, axis=-1))
    return float(np.sqrt(np.fmax(variance, 0) / (spread + 1e-300)))
