"""Test a fit against its rows, and name the options that cure what is wrong."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from mrakit._mismatch.symptoms import Symptom
from mrakit._random import as_generator
from mrakit._typing import Observations, Seed
from mrakit.estimators._base import BaseAlignment
from mrakit.estimators._mismatch import examine, sample_rows
from mrakit.estimators._search.candidates import narrow_bound
from mrakit.estimators._search.screens import has_structure
from mrakit.estimators._search.search import Search, Step
from mrakit.estimators._search.settings import Settings, as_code
from mrakit.estimators._search.trials import is_searchable, sample_size

#: What a cure that works says of the rows, if no symptom of that name says it better.
_FAULTS = {
    "far rows": "match another feature, far from where most of them lie",
    "edges": "do not wrap: what leaves at one end does not come back at the other",
    "signs": "differ in sign",
    "pattern": "share a pattern that does not move with them",
    "spikes": "have stray samples",
    "levels": "lie on different levels",
    "bound": "need larger shifts than max_shift allows",
    "varying part": "differ from one another in a part of the signal, more than noise explains",
    "counts": "are counts, whose variance grows with the signal",
    "drift": "drift, each a little from the last",
    "classes": "fall into several classes",
}


@dataclass(frozen=True)
class Finding:
    """One way in which the rows contradict a model.

    Attributes
    ----------
    name : str
        "edges", "fractions", "bound", "gains", "levels", "signs", "pattern", "spikes",
        "uneven noise", "colored noise", "noise level", "shot noise", "counts", "varying part",
        "drift", "stretching", "classes" or "shapes".
    message : str
        What was seen, how much it matters, and what cures it.
    cure : dict or None
        The parameters to change, or None if no option was found to help.

    Examples
    --------
    >>> from mrakit import ExpectationMaximization
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.diagnostics import check_model
    >>> X, _ = make_observations(make_signal("step"), 50, noise_std=0.2, random_state=0)
    >>> (finding,) = check_model(ExpectationMaximization(noise_std=0.1).fit(X), X).findings
    >>> finding.name, finding.cure
    ('noise level', {'noise_std': 'auto'})
    """

    name: str
    message: str
    cure: dict[str, Any] | None


@dataclass(frozen=True)
class ModelCheck:
    """The result of :func:`check_model`.

    Attributes
    ----------
    findings : tuple of Finding
        The faults that change the answer or its error bars, and what else is cured with them.
    suggested : estimator or None
        An unfitted estimator with every cure, or None if there is none to make.

    Examples
    --------
    >>> from mrakit import ExpectationMaximization
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.diagnostics import check_model
    >>> X, _ = make_observations(make_signal("step"), 50, noise_std=0.2, random_state=0)
    >>> check = check_model(ExpectationMaximization().fit(X), X)
    >>> check.ok, check.suggested
    (True, None)
    """

    findings: tuple[Finding, ...]
    suggested: Any = None

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    @property
    def message(self) -> str:
        """The verdict in words: a line for each finding, and the estimator to try."""
        if self.ok:
            return "The rows show no misfit that would change the answer or its error bars."
        advice = (
            [] if self.suggested is None else [f"Try {' '.join(repr(self.suggested).split())}."]
        )
        return "\n".join([*(each.message for each in self.findings), *advice])


def check_model(model: Any, X: Observations, *, random_state: Seed = 0) -> ModelCheck:
    """Test a fitted estimator against its rows.

    It looks at what the fit leaves of a sample of the rows. If that is noise as far as matters,
    nothing more is done. Otherwise the cures are tried on the sample, which costs a few fits, and
    those that make held-out rows clearly likelier name the faults.

    Parameters
    ----------
    model : fitted estimator
        Any of mrakit's.
    X : array-like
        The rows that it was fitted to. Of an array on disk or on a cluster, a sample is kept.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the sample.

    Returns
    -------
    ModelCheck
        With ``ok``, ``findings``, ``message`` and ``suggested``.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import TemplateAlignment
    >>> from mrakit.diagnostics import check_model
    >>> rng = np.random.default_rng(0)
    >>> pulses = np.exp(-((np.arange(64) - rng.integers(20, 40, (100, 1))) ** 2) / 8)
    >>> X = rng.normal(rng.choice([-1, 1], (100, 1)) * pulses, 0.05)
    >>> check = check_model(TemplateAlignment().fit(X), X)
    >>> [finding.name for finding in check.findings]
    ['signs']
    >>> check.suggested
    EmpiricalBayesAlignment(fit_phase=True)
    """
    model = getattr(model, "best_estimator_", model)
    if not isinstance(model, BaseAlignment):
        raise ValueError(f"model must be one of mrakit's estimators; got {type(model).__name__}.")
    check_is_fitted(model)
    X, generator = model._checked(X), as_generator(random_state)
    rows = sample_rows(X, sample_size(X.shape), generator, n_jobs=model.n_jobs)
    symptoms = examine(model, rows, X.shape[0])[0].harmful
    settings = Settings.of(model)
    if not (symptoms and is_searchable(rows, settings)):
        return ModelCheck(tuple(map(_uncured, symptoms)))
    # A learnt spread of the shifts keeps a cure from gaining by its narrower range alone.
    prior = "unimodal" if settings.shift_prior == "uniform" else settings.shift_prior
    search = Search(replace(settings, shift_prior=prior), rows).cure()
    best = search.best.settings
    if "drift" not in search.cures:
        best = replace(best, shift_prior=settings.shift_prior)
    if settings.max_shift is None and not best.wrap:
        best = replace(best, max_shift=narrow_bound(search.best))
    findings = [_cured(step, best, settings) for step in search.cures.values()]
    extra: dict[str, Any] = {}
    if not isinstance(model.noise_std, str):
        extra = {"noise_std": "auto"}
        findings += [_uncured(each, extra) for each in symptoms if each.name == "noise level"]
    # Where no misfit is left, a symptom whose own cure gains nothing does no harm.
    tried = set() if has_structure(search.best) else {step.fault for step in search.steps}
    left = (each for each in search.best.symptoms.values() if each.name not in tried)
    findings += [_uncured(each) for each in left if each.matters]
    symptoms = [each for each in symptoms if each.name not in tried]
    has_cure = any(each.cure for each in findings)
    suggested = _suggested(model, best, extra) if has_cure else None
    return ModelCheck(tuple(findings or map(_uncured, symptoms)), suggested)


def _cured(step: Step, best: Settings, first: Settings) -> Finding:
    before, after = step.before, step.trial
    symptom, final = before.symptoms.get(step.fault), best.changes_from(first)
    cure = {
        name: final.get(name, value)
        for name, value in after.settings.changes_from(before.settings).items()
    }
    ratio = np.max(np.divide(before.model.noise_std_, np.maximum(after.model.noise_std_, 1e-300)))
    effects = [f"makes a held-out row {after.gains_over(before).mean():.3g} nats likelier"]
    if (moved := after.share_moved_from(before)) >= 0.01:
        effects.append(f"moves {moved:.0%} of the shifts by more than half a sample")
    if ratio >= 1.1:
        effects.append(f"leaves {1 / ratio:.0%} of the noise")
    seen = _FAULTS[step.fault] if symptom is None else symptom.seen
    return Finding(
        step.fault,
        f"The rows {seen}. {as_code(cure)} cures that: it {', and '.join(effects)}.",
        cure,
    )


def _uncured(symptom: Symptom, cure: dict[str, Any] | None = None) -> Finding:
    advice = "No option was found to cure it" if cure is None else f"{as_code(cure)} cures that"
    effect = f"Errors may be {symptom.effect**0.5:.2g} times what they seem"
    return Finding(symptom.name, f"The rows {symptom.seen}. {effect}. {advice}.", cure)


def _suggested(model: Any, settings: Settings, extra: dict[str, Any]) -> Any:
    """Return the user's estimator with the cures, or one that can take them."""
    changes = settings.changes_from(Settings.of(model)) | extra
    parameters = model.get_params(deep=False)
    is_own = changes.keys() <= parameters.keys() and parameters.get("solver") != "plain"
    if is_own and hasattr(model, "missing"):
        fresh = {"init": "auto"} if "n_components" in changes else {}
        return clone(model).set_params(**changes, **fresh)
    return settings.estimator().set_params(n_jobs=model.n_jobs)
