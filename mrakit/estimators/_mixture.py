"""A mixture of several signals, each seen at unknown shifts."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mrakit._likelihood.options import Options
from mrakit._likelihood.parts import NoiseRatios
from mrakit._likelihood.state import State
from mrakit._solvers.class_averages import class_steps
from mrakit._solvers.classes import places_of, with_another_class, with_fractions
from mrakit._solvers.em import em_steps
from mrakit._solvers.maximize import maximize
from mrakit._solvers.pattern import fit_pattern
from mrakit._solvers.problem import Problem
from mrakit._solvers.row_problem import RowProblem
from mrakit._typing import Array, Observations, Seed
from mrakit._validation import Constraint, check_signal, integer
from mrakit._warning import warn
from mrakit.aligners import Aligner
from mrakit.estimators._docs import shared_docs
from mrakit.estimators._likelihood import CheckedAlignment, Estimate, until_converged


@shared_docs
class AlignmentMixture(CheckedAlignment):
    """Sort rows into classes and estimate each class's signal, with the shifts summed out.

    Classes are added one at a time, by the likeliest of a few splits, and a class that loses all
    its rows is started again. ``transform`` and ``estimate_shifts`` refer each row to the signal of
    its own class. The loss is minus the mean log-likelihood of a row.

    Square images under a :class:`RigidAligner` are sorted into all classes at once, from coarse
    detail to fine. Their averages are Wiener-filtered, and the fit ends once a step is smaller than
    their error, whatever ``tol`` is.

    Parameters
    ----------
    n_components : int, default=1
        The number of classes. Choose it by the lowest :meth:`bic`.
    max_iter : int, default=10000
        The most iterations from one start.
    tol : float, default=1e-6
        Stop when a step of EM would move the centred signals by less than this fraction.
    <model_parameters>
    <check_parameters>
    init : {"auto", "first", "random"} or array-like, default="auto"
        How the first class starts: from the best signal that a few passes find, the first row, or
        a random one. An array of shape (n_components, n_features) starts every class, and the
        result keeps its order and orientations.
    n_init : int, default=1
        The number of starts, of which the lowest loss wins. Those after the first are random.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the splits, and random starts.
    <shared_parameters>

    Attributes
    ----------
    signals_ : ndarray of shape ``(n_components, *X.shape[1:])``
        The signal of each class, the commonest first. ``signal_`` is that of the commonest.
        ``gain_std_`` and ``shift_prior_`` have a leading axis of classes too.
    weights_ : ndarray of shape (n_components,)
        The probability of each class.
    noise_stds_ : ndarray of shape (n_components, ...)
        The noise level of each class. Under ``noise_std="auto"`` each has its own, since real
        classes differ in how much their rows vary, and ``noise_std_`` pools them.
    <shared_attributes>
    <model_attributes>
    <iteration_attributes>

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import AlignmentMixture
    >>> from mrakit.datasets import make_observations
    >>> spikes, _ = make_observations([4, 0, 0, 0, 0, 0], 300, noise_std=0.3, random_state=0)
    >>> ramps, _ = make_observations([0, 0, 0, 1, 2, 3], 100, noise_std=0.3, random_state=1)
    >>> X = np.vstack([spikes, ramps])
    >>> models = [AlignmentMixture(k, random_state=0, check_fit=False).fit(X) for k in (1, 2, 3)]
    >>> best = min(models, key=lambda model: model.bic(X))
    >>> best.weights_.round(2)
    array([0.75, 0.25])
    >>> best.predict([[0, 0, 4, 0, 0, 0], [2, 3, 0, 0, 0, 1]])
    array([0, 1])
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **CheckedAlignment._constraints,
        "n_components": (integer(1),),
    }

    signals_: Array
    weights_: Array
    noise_stds_: Array

    def __init__(
        self,
        n_components: int = 1,
        *,
        noise_std: float | str = "auto",
        aligner: Aligner | None = None,
        fit_gain: bool = False,
        fit_baseline: bool = False,
        fit_phase: bool = False,
        fit_pattern: bool = False,
        noise_model: str | tuple[str, ...] = "white",
        shift_prior: str = "uniform",
        missing: str = "raise",
        check_fit: bool = True,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 10_000,
        tol: float = 1e-6,
        random_state: Seed = None,
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        verbose: bool | int = False,
    ) -> None:
        self.n_components = n_components
        self.noise_std = noise_std
        self.aligner = aligner
        self.fit_gain = fit_gain
        self.fit_baseline = fit_baseline
        self.fit_phase = fit_phase
        self.fit_pattern = fit_pattern
        self.noise_model = noise_model
        self.shift_prior = shift_prior
        self.missing = missing
        self.check_fit = check_fit
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.verbose = verbose

    def predict(self, X: Observations, filters: Any = None) -> Array:
        """Return each row's likeliest class: the commonest, if the row carries no weight."""
        return self._each_row(X, filters, "classes")

    def predict_proba(self, X: Observations, filters: Any = None) -> Array:
        """Return the probability of each class for each row: (n_samples, n_components)."""
        return self._each_row(X, filters, "class_proba")

    def fit_predict(self, X: Observations, y: Any = None, filters: Any = None) -> Array:
        """Fit the mixture, and return each row's likeliest class."""
        given = {} if filters is None else {"filters": filters}  # A subclass may not take them.
        return self.fit(X, **given).predict(X, **given)

    def bic(self, X: Observations, filters: Any = None) -> float:
        """Return the Bayesian information criterion on these rows. Lower is better."""
        log_likelihood, n_rows = self._score_sums(X, filters)
        n_channels = self._fitted_model().n_channels
        n_levels = len(self.noise_stds_) + n_channels - 1 if isinstance(self.noise_std, str) else 0
        n_parameters = self._fitted_model().n_parameters + n_levels
        return float(n_parameters * np.log(n_rows) - 2 * log_likelihood)

    def _row_model(self) -> Options:
        return Options.of(self)

    def _noise_ratios(self) -> Array:
        common, *own = map(self._layout.flatten_level, [self.noise_std_, *self.noise_stds_])
        return np.square(np.divide(own, common)) if common else np.ones(len(own))

    def _given_start(self, problem: Problem) -> Array:
        layout, length, shape = problem.layout, problem.rows.n_features, np.shape(self.init)
        shapes = {layout.shape} if layout.channel_shape else {(length,), problem.fourier.shape}
        if self.n_components == 1 and shape in shapes:
            return super()._given_start(problem)[None]
        if shape[:1] != (self.n_components,) or shape[1:] not in shapes:
            raise ValueError(
                f"init must have shape {(self.n_components, *layout.shape)}, a template for each "
                f"of the n_components; got shape {shape}."
            )
        templates = layout.flatten(
            check_signal(np.ravel(self.init), "init", allow_complex=layout.is_complex).reshape(
                shape
            )
        )
        # Templates from elsewhere have their own offset and units, but share them.
        starts = (templates - templates.mean()) / problem.rows.frame.scale
        ratio = (np.mean(starts**2) * length / (problem.moments.energy or 1)) ** 0.5
        return starts if ratio == 0 or 1e-2 < ratio < 10 else starts / ratio

    def _seeded(self, problem: Any, seed: State) -> State:
        if self.n_components > problem.clean.n_samples:
            raise ValueError(
                f"n_components={self.n_components} exceeds the number of rows that carry weight, "
                f"n_samples={problem.clean.n_samples}."
            )
        signals = seed.signals
        model = seed.model.with_classes(np.zeros(len(signals), np.intp))
        if problem.fits_noise and not problem.options.noise_follows_signal:
            model = model.with_parts(NoiseRatios(np.ones(len(signals))))
        return seed._replace(signal=signals, model=model)

    def _starts(self, problem: Problem, generator: np.random.Generator) -> Iterator[Any]:
        if not self._starts_together(problem):
            return super()._starts(problem, generator)
        return iter([None] * self.n_init)  # Each start draws its own classes.

    def _starts_together(self, problem: Any) -> bool:
        """Tell whether the rows are images that :func:`class_steps` knows how to sort."""
        options, clean = problem.options, problem.clean
        is_other = (
            options.fit_phase or options.fit_pattern or options.noises - {"per_row", "colored"}
        )
        is_whole = not clean.has_gaps and clean.n_samples == problem.rows.n_samples
        is_asked = isinstance(self.init, str) and self.init != "first" and self.n_components > 1
        return is_asked and is_whole and not is_other and bool(problem.geometry.space.turning_grid)

    def _iterate(self, problem: Any, signal: Any, generator: np.random.Generator) -> Any:
        if signal is not None:
            return super()._iterate(problem, signal, generator)
        seed = self._seeded(
            problem, problem.blank._replace(signal=np.zeros((self.n_components, 1)))
        )
        return until_converged(class_steps(problem, seed, generator))

    def _climb(
        self, problem: Problem, start: State, generator: np.random.Generator
    ) -> Iterator[Estimate]:
        assert isinstance(problem, RowProblem)
        likelihood = problem.likelihood
        state = self._completed(problem, start._replace(loss=np.inf), generator)
        if (finer := with_fractions(likelihood, state, fit_noise=problem.fits_noise)) is not None:
            state = finer
            if isinstance(self.init, str) and self.n_components > 1:
                # Classes may have been spent on the fractions, so split the commonest afresh.
                commonest = finer.with_classes(finer.model.class_weights.argsort()[-1:])
                afresh = self._completed(problem, commonest, generator)
                state = min(finer, afresh, key=lambda each: each.loss)
        for restarts_left in (2, 1, 0):
            # The classes' ratios fit the noise. A free common level would only drift against them.
            states = maximize(likelihood, self._completed(problem, state, generator), tol=self.tol)
            for estimate in until_converged(states):
                state = estimate.state
                if not (estimate.converged and restarts_left and _emptied(problem, state).any()):
                    yield estimate

    def _completed(
        self, problem: RowProblem, state: State, generator: np.random.Generator
    ) -> State:
        """Fill the places of the classes that are emptied or not yet there."""
        likelihood, fit_noise = problem.likelihood, problem.fits_noise
        kept = np.flatnonzero(~_emptied(problem, state))
        state, n_pinned = state.with_classes(kept), 0 if isinstance(self.init, str) else len(kept)
        while len(state.signal) < self.n_components:
            state = with_another_class(
                likelihood, state, generator, fit_noise=fit_noise, n_pinned=n_pinned
            )
            state = em_steps(likelihood, state, fit_noise=fit_noise)
            state = fit_pattern(likelihood, state, fit_noise=fit_noise)
        places = np.append(kept, np.setdiff1d(np.arange(self.n_components), kept))
        return state.with_classes(places.argsort())

    def _placed(self, problem: Problem, state: State) -> State:
        if not isinstance(self.init, str):
            return super()._placed(problem, state)
        order = np.argsort(-state.model.class_weights, kind="stable")
        state = super()._placed(problem, state.with_classes(order))
        return state.registered(places_of(problem.likelihood, state))

    def _describe(self, problem: Problem, estimate: Estimate) -> dict[str, Any]:
        state = estimate.state
        assert isinstance(problem, RowProblem)
        if n_empty := _emptied(problem, state).sum():
            warn(
                f"{n_empty} of the {self.n_components} classes found no rows, though started "
                "again. Lower n_components.",
                ConvergenceWarning,
            )
        fitted, model = super()._describe(problem, estimate), state.model
        ratios, signals = model.class_ratios, state.geometry.support.visible(state.signal)
        if "noise_ratios" in model.parts:
            ratios = ratios / (model.class_weights @ ratios)
        return fitted | {
            "signals_": problem.layout.restore(problem.rows.frame.restore(signals)),
            "weights_": model.class_weights,
            "noise_stds_": np.multiply.outer(np.sqrt(ratios), fitted["noise_std_"]),
        }


def _emptied(problem: RowProblem, state: State) -> Array:
    """Tell which classes hold less than half a row."""
    return state.model.class_counts(problem.clean.n_samples) < 0.5
