"""What a search varies, and the estimators that it stands for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from mrakit._likelihood.noise import NOISES
from mrakit._likelihood.options import Options
from mrakit.aligners import (
    Aligner,
    CircularAligner,
    ImageAligner,
    SubsampleAligner,
    WarpAligner,
    WindowAligner,
)
from mrakit.estimators._bayes import EmpiricalBayesAlignment
from mrakit.estimators._mixture import AlignmentMixture

_OPTIONS = ("fit_gain", "fit_baseline", "fit_phase", "fit_pattern", "shift_prior", "missing")


@dataclass(frozen=True)
class Settings:
    """An aligner, by what it does, and the options of the row model."""

    #: The axes that shift.
    grid: tuple[int, ...]
    wrap: bool = True
    subsample: bool = False
    oversampling: int | str = "auto"
    warp: str | None = None
    max_shift: Any = None
    region: tuple[int, int] | None = None
    #: An aligner of another kind, which the fields above then cannot change.
    given: Aligner | None = None
    fit_gain: bool = False
    fit_baseline: bool = False
    fit_phase: bool = False
    fit_pattern: bool = False
    noises: frozenset[str] = frozenset()
    shift_prior: str = "uniform"
    missing: str = "raise"
    n_components: int = 1

    @classmethod
    def of(cls, model: Any) -> "Settings":
        """Return the settings of a fitted estimator."""
        aligner = model.aligner_
        options = Options.of(model) if hasattr(model, "missing") else Options()
        settings = cls(
            aligner._split(model.signal_.shape)[0],
            wrap=getattr(aligner, "wrap", isinstance(aligner, CircularAligner | SubsampleAligner)),
            subsample=getattr(aligner, "subsample", isinstance(aligner, SubsampleAligner)),
            warp=getattr(aligner, "kind", None),
            max_shift=getattr(aligner, "max_shift", None),
            region=getattr(aligner, "region", None),
            noises=options.noises,
            n_components=getattr(model, "n_components", 1),
            **{name: getattr(options, name) for name in _OPTIONS},
        )
        is_known = type(aligner) is type(settings.aligner)
        return settings if is_known else replace(settings, given=aligner)

    @property
    def aligner(self) -> Aligner:
        """A new aligner."""
        if self.given is not None:
            return clone(self.given)
        if self.warp is not None:
            return WarpAligner(self.max_shift, self.warp, self.grid if len(self.grid) > 1 else None)
        if len(self.grid) > 1:
            return ImageAligner(self.grid, self.max_shift, self.wrap, self.subsample)
        if not self.wrap:
            return WindowAligner(self.max_shift, subsample=self.subsample, region=self.region)
        if self.subsample:
            return SubsampleAligner(self.max_shift, oversampling=self.oversampling)
        return CircularAligner(self.max_shift)

    @property
    def is_still(self) -> bool:
        """Whether no row may move."""
        return self.max_shift is not None and not np.any(self.max_shift)

    @property
    def n_signals(self) -> int:
        """The number of classes and fixed patterns."""
        return self.n_components + self.fit_pattern

    @property
    def parameters(self) -> dict[str, Any]:
        """The estimator's parameters, but for the number of classes."""
        noises, aligner = tuple(name for name in NOISES if name in self.noises), self.aligner
        is_default = type(aligner) is CircularAligner and self.max_shift is None
        return {
            "aligner": None if is_default else aligner,
            "noise_model": noises if len(noises) > 1 else (*noises, "white")[0],
        } | {name: getattr(self, name) for name in _OPTIONS}

    def estimator(self) -> Any:
        """Return the recommended estimator with these settings."""
        if self.n_components == 1:
            return EmpiricalBayesAlignment(**self.parameters)
        return AlignmentMixture(self.n_components, random_state=0, **self.parameters)

    def changes_from(self, other: "Settings") -> dict[str, Any]:
        """Return the parameters that differ from those of other settings."""
        ours, theirs = (
            each.parameters | {"n_components": each.n_components} for each in (self, other)
        )
        return {name: value for name, value in ours.items() if repr(value) != repr(theirs[name])}


def as_code(parameters: dict[str, Any]) -> str:
    """Spell parameters as they are passed."""
    return ", ".join(f"{name}={value!r}" for name, value in parameters.items())
