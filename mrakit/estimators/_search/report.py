"""What a search did, as a table."""

import numpy as np
import pandas as pd

from mrakit._mismatch.agreement import disagreement
from mrakit.estimators._search.search import Search
from mrakit.estimators._search.settings import Settings, as_code

_COLUMNS = ("fault", "settings", "held_out_score", "gain", "disagreement", "kept", "best", "reason")


def table_of(search: Search | None) -> pd.DataFrame:
    """Return a line for each trial."""
    if search is None:
        return pd.DataFrame([], columns=_COLUMNS)
    plain = Settings(search.first.settings.grid)
    winner = [step for step in search.steps if step.is_kept][-1]
    lines = [
        (
            step.fault,
            as_code(step.trial.settings.changes_from(plain)),
            float(np.nanmean(step.trial.held_out.scores)),
            step.gain,
            disagreement(step.trial.residuals) if step.is_kept and step.trial.residuals else np.nan,
            step.is_kept,
            step is winner,
            step.reason,
        )
        for step in search.steps
    ]
    return pd.DataFrame(lines, columns=_COLUMNS)
