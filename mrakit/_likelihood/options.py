"""The options of the observation model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

from mrakit._likelihood.noise import NOISES
from mrakit._likelihood.shifts import SHIFT_PRIORS
from mrakit._validation import BOOLEAN, Constraint, Kind

_NOISE_MODELS = ("white", *NOISES)
_SEVERAL = Kind(
    "a tuple of these",
    lambda v: (
        isinstance(v, tuple | list) and all(isinstance(n, str) and n in _NOISE_MODELS for n in v)
    ),
)
CONSTRAINTS: Mapping[str, Constraint] = {
    "fit_gain": (BOOLEAN,),
    "fit_baseline": (BOOLEAN,),
    "noise_model": (*_NOISE_MODELS, _SEVERAL),
    "fit_phase": (BOOLEAN,),
    "fit_pattern": (BOOLEAN,),
    "shift_prior": ("uniform", *SHIFT_PRIORS),
    "missing": ("raise", "ignore"),
}


@dataclass(frozen=True)
class Options:
    """What may happen to a row besides its shift and white noise."""

    fit_gain: bool = False
    fit_baseline: bool = False
    noise_model: str | Sequence[str] = "white"
    shift_prior: str = "uniform"
    missing: str = "raise"
    fit_phase: bool = False
    fit_pattern: bool = False

    @classmethod
    def of(cls, estimator: object) -> "Options":
        """Return the options among an estimator's parameters."""
        return cls(*(getattr(estimator, each.name) for each in fields(cls)))

    @property
    def noises(self) -> frozenset[str]:
        """The ways in which the noise is not white."""
        names = [self.noise_model] if isinstance(self.noise_model, str) else self.noise_model
        return frozenset(names) - {"white"}

    @property
    def noise_follows_signal(self) -> bool:
        """Whether the signal alone sets the noise's variance, as it does for counts."""
        return any(NOISES[name].follows_signal for name in self.noises)

    def check(self) -> None:
        """Refuse options that contradict each other."""
        if not self.noise_follows_signal:
            return
        (ours,) = (name for name in self.noises if NOISES[name].follows_signal)
        others = [f"'{name}'" for name in sorted(self.noises - {ours, "spikes"})]
        if others := others + ["fit_phase"] * bool(self.fit_phase):
            raise ValueError(
                f"noise_model='{ours}' does not combine with {' or '.join(others)}: counts are "
                "independent and positive, and their rate sets their variance. Leave one out, or "
                f"use 'profile' in the place of '{ours}'."
            )

    @property
    def are_off(self) -> bool:
        """Whether this is the plain model."""
        return not self.noises and replace(self, noise_model="white") == Options()

    @property
    def allows_nan(self) -> bool:
        """Whether NaN marks a sample that was not measured."""
        return self.missing == "ignore"

    @property
    def free_level(self) -> bool:
        """Whether each row has a level of its own. A gain scales an offset too, so it needs one.

        Phases turn about the user's zero, which then serves the gains as well.
        """
        return bool(self.fit_baseline or (self.fit_gain and not self.fit_phase))
