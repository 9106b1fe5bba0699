"""The verdict on a fit, and what the search chose or the check found, in the command's terms."""

import textwrap
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mrakit._typing import Observations
from mrakit.aligners._reporting import has_angles
from mrakit.cli._console import Console
from mrakit.cli._flags import flags_for, flags_of
from mrakit.cli._methods import DEFAULT_METHOD, respelled
from mrakit.cli._rows import grid_of
from mrakit.cli._summary import WIDTH
from mrakit.diagnostics import Finding, check_model, detect_signal
from mrakit.estimators import AutoAlignment
from mrakit.estimators._search.settings import as_code
from mrakit.io._contents import Contents


class Review:
    """Whether a fit can be trusted, by the search that led to it or else by tests of its rows."""

    def __init__(self, fitted: Any, contents: Contents, console: Console, *, checks: bool) -> None:
        model = getattr(fitted, "best_estimator_", fitted)
        self._has_channels = grid_of(model)[1] > 1
        test = detect_signal(
            contents.X,
            aligner=model.aligner_,
            missing=getattr(model, "missing", "raise"),
            random_state=0,
            n_jobs=model.n_jobs,
        )
        #: Keys for the JSON, and the paragraphs other than the verdict by their headings.
        self.summary: dict[str, Any] = {
            "detected": test.detected,
            "pvalue": test.pvalue,
            "verdict": test.message,
        }
        self.paragraphs: dict[str, list[str]] = {}
        #: The verdict's lines, whether it finds a signal, and whether it is free of doubt.
        self.verdict = [test.message]
        self.has_signal = self.is_reliable = bool(test.detected)
        #: None if the fit was not checked.
        self.is_sound: bool | None = None
        self.was_searched = isinstance(fitted, AutoAlignment)
        if self.was_searched:
            self._add_search(fitted, _labeller(contents), console)
            return
        if checks:
            self._add_check(model, contents.X, console)
        if not test.detected:
            console.warn(test.message)

    @property
    def lines(self) -> dict[str, str]:
        """The paragraphs as the summary prints them."""
        return {heading: wrapped(paragraphs) for heading, paragraphs in self.paragraphs.items()}

    def _add_search(
        self, search: AutoAlignment, label: Callable[[int], str], console: Console
    ) -> None:
        best, verdict = search.best_estimator_, search.verdict_
        verdict = replace(verdict, reasons=tuple(map(respelled, verdict.reasons)))
        self.verdict = verdict._lines(label)
        self.has_signal = verdict.level != "unreliable"
        self.is_reliable = verdict.level == "reliable"
        flags = flags_of(best, has_channels=self._has_channels)
        self.summary |= {
            "level": verdict.level,
            "found": " ".join(self.verdict),
            "findings": [
                {"name": verdict.level, "message": each, "flags": None} for each in verdict.reasons
            ],
            "doubtful_rows": verdict.doubtful_rows,
            "flags": flags,
            "trials": search.report_.to_dict("records"),
        }
        self.paragraphs["Options"] = [" ".join(flags) or "none: plain mrakit fit does the same"]
        if not isinstance(best.init, str):
            self.paragraphs["Start"] = [
                "The search supplied the start: to repeat it, add --init with this signal.csv."
            ]
        if not self.is_reliable:
            console.warn(f"the result is {verdict.level}. The verdict says why, and what to do.")

    def _add_check(self, model: Any, X: Observations, console: Console) -> None:
        try:
            check = check_model(model, X)
        except Exception as error:  # A finished fit is not to be lost to the trial of another.
            console.warn(
                f"the model could not be checked against the rows: {respelled(str(error))}"
            )
            return
        findings = list(map(_described, check.findings))
        self.summary["findings"], self.is_sound = findings, check.ok
        if check.ok:
            self.paragraphs["Model"] = [check.message]
            return
        self.paragraphs["Mismatch"] = [each["message"] for each in findings]
        can_search = not (self.was_searched or has_angles(model.aligner_))
        advice = ["--auto"] * can_search
        if check.suggested is not None:
            flags = flags_of(check.suggested, has_channels=self._has_channels)
            if "--method" not in flags and not (flags and type(check.suggested) is type(model)):
                flags = ["--method", DEFAULT_METHOD, *flags]
            self.summary["suggested_flags"] = flags
            advice.append(" ".join(flags))
        if advice:
            self.paragraphs["Try"] = [", or ".join(advice)]
        names = ", ".join(dict.fromkeys(each["name"] for each in findings))
        console.warn(
            f"the rows contradict the fitted model ({names}), so the signal, the shifts or their "
            "error bars may be wrong." + " --auto looks for a model that fits." * can_search
        )


def wrapped(paragraphs: list[str], width: int = WIDTH) -> str:
    """Break paragraphs into lines. Options stay on one line, to be copied."""
    return "\n".join(
        each if each.startswith("--") else textwrap.fill(each, width, break_on_hyphens=False)
        for each in paragraphs
    )


def _labeller(contents: Contents) -> Callable[[int], str]:
    """Name rows by the first of the file's labels that tells them apart, or else by number."""
    cells = next((c for c in contents.carried.values() if all(c) and len(set(c)) == len(c)), None)
    return str if cells is None else lambda row: repr(str(cells[row]))


def _described(finding: Finding) -> dict[str, Any]:
    if finding.cure is None:
        return {"name": finding.name, "message": respelled(finding.message), "flags": None}
    flags = flags_for(finding.cure)
    message = finding.message.replace(as_code(finding.cure), " ".join(flags))
    return {"name": finding.name, "message": respelled(message), "flags": flags}
