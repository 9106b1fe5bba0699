"""What the automatic fit chose and what the check of a fit found, in the command's terms."""

import textwrap
from typing import Any

from mrakit._typing import Observations
from mrakit.aligners._reporting import has_angles
from mrakit.cli._console import Console
from mrakit.cli._flags import flags_for, flags_of
from mrakit.cli._methods import DEFAULT_METHOD, respelled
from mrakit.cli._rows import grid_of
from mrakit.cli._summary import WIDTH
from mrakit.diagnostics import Finding, check_model
from mrakit.estimators import AutoAlignment
from mrakit.estimators._search.settings import as_code


class Review:
    """The search that led to a fit, if there was one, and the faults that the fit has."""

    def __init__(self, fitted: Any, X: Observations, console: Console, *, checks: bool) -> None:
        model = getattr(fitted, "best_estimator_", fitted)
        self._has_channels = grid_of(model)[1] > 1
        #: Keys for the JSON, and paragraphs by their headings.
        self.summary: dict[str, Any] = {}
        self.paragraphs: dict[str, list[str]] = {}
        self.was_searched = isinstance(fitted, AutoAlignment)
        #: None if the fit was not checked.
        self.is_sound: bool | None = None
        if self.was_searched:
            self._add_search(fitted)
        if checks:
            self._add_check(model, X, console)

    @property
    def lines(self) -> dict[str, str]:
        """The paragraphs as the summary prints them. Options stay on one line, to be copied."""
        return {
            heading: "\n".join(
                each
                if each.startswith("--")
                else textwrap.fill(each, WIDTH, break_on_hyphens=False)
                for each in paragraphs
            )
            for heading, paragraphs in self.paragraphs.items()
        }

    def _add_search(self, search: AutoAlignment) -> None:
        flags = flags_of(search.best_estimator_, has_channels=self._has_channels)
        found = respelled(search.message_)
        self.summary |= {
            "found": found,
            "flags": flags,
            "trials": search.report_.to_dict("records"),
        }
        self.paragraphs["Found"] = [found]
        self.paragraphs["Options"] = [" ".join(flags) or "none: plain mrakit fit does the same"]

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


def _described(finding: Finding) -> dict[str, Any]:
    if finding.cure is None:
        return {"name": finding.name, "message": respelled(finding.message), "flags": None}
    flags = flags_for(finding.cure)
    message = finding.message.replace(as_code(finding.cure), " ".join(flags))
    return {"name": finding.name, "message": respelled(message), "flags": flags}
