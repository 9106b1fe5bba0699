"""What the automatic fit says of its own answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from html import escape

_MOST_NAMED = 8
_COLORS = {"reliable": "#1a7f37", "doubtful": "#9a6700", "unreliable": "#cf222e"}


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether the answer of :class:`~mrakit.AutoAlignment` can be trusted, in a few lines.

    Attributes
    ----------
    level : {"reliable", "doubtful", "unreliable"}
        "reliable" means that the signal and the shifts are right within their error bars.
    reasons : tuple of str
        Why it is not, each with what to do next.
    doubtful_rows : tuple of int
        The rows that match the signal poorly, by their place in ``X``, from 0.
    accuracy, model : str
        The typical error of a shift, and the chosen model, in words.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import AutoAlignment
    >>> rng = np.random.default_rng(0)
    >>> X = np.exp(-((np.arange(40) - rng.uniform(15, 25, (60, 1))) ** 2) / 8)
    >>> X[17] = 0
    >>> verdict = AutoAlignment().fit(rng.normal(X, 0.02)).verdict_
    >>> verdict.level, verdict.doubtful_rows
    ('reliable', (17,))
    """

    level: str
    reasons: tuple[str, ...] = ()
    doubtful_rows: tuple[int, ...] = field(default=())
    accuracy: str = ""
    model: str = ""

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        (level, _, first), *rest = (line.partition(".") for line in map(escape, self._lines()))
        lines = [f'<b style="color: {_COLORS[self.level]}">{level}.</b>{first}']
        return f"<p>{'<br>'.join(lines + [''.join(each) for each in rest])}</p>"

    def _lines(self, label: Callable[[int], str] = str) -> list[str]:
        lines = [
            f"{self.level.capitalize()}. {self.accuracy}".strip(),
            f"Model: {self.model}." if self.model else "",
            *self.reasons,
        ]
        if self.doubtful_rows:
            lines.append(_poor_rows([label(row) for row in self.doubtful_rows]))
        return [line for line in lines if line]


def _poor_rows(names: Sequence[str]) -> str:
    if len(names) == 1:
        return f"Row {names[0]} matches poorly: look at it."
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return f"Rows {', '.join(names[:-1])} and {names[-1]} match poorly: look at them."
