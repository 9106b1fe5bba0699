"""Simulate, fit and measure: in parallel, and only what the cache lacks."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import ArrayLike
from sklearn import config_context, get_config
from sklearn.exceptions import FitFailedWarning
from sklearn.pipeline import Pipeline
from tqdm import tqdm

from mrakit._random import as_generator
from mrakit._typing import Array, Seed
from mrakit._version import __version__
from mrakit._warning import warn
from mrakit.aligners import Aligner, ImageAligner, SubsampleAligner
from mrakit.datasets import make_observations
from mrakit.metrics import nrmse
from mrakit.model_selection._cache import ResultCache
from mrakit.model_selection._candidates import Candidate
from mrakit.model_selection._fingerprint import fingerprint
from mrakit.model_selection._warning_log import logged_warnings

Record = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """One candidate on one draw of the data."""

    candidate: Candidate
    noise_std: float
    n_samples: int
    repeat: int

    def prepare(self, entropy: int) -> tuple[Any, int]:
        """Return the estimator to fit and the seed of its data.

        Seeds depend on the draw's values and not on its place in the sweep, so adding
        estimators, noise levels or repeats leaves the other draws as they were.
        """
        noise_bits = int(np.float64(self.noise_std).view(np.uint64))
        sequence = np.random.SeedSequence([entropy, noise_bits, self.n_samples, self.repeat])
        data_seed, fit_seed = sequence.generate_state(2, np.uint64).tolist()
        return self.candidate.build(self.noise_std, fit_seed % 2**31), data_seed


class Experiment:
    """What all trials of a study share: the signal, the seed, the cache and the workers."""

    def __init__(
        self,
        signal: ArrayLike,
        *,
        aligner: Aligner | None,
        cache_dir: str | PathLike[str] | None,
        n_jobs: int | None,
        random_state: Seed,
        verbose: bool | None,
    ) -> None:
        # A signal that cannot be simulated or scored is refused here, and not once for each fit.
        make_observations(signal, n_samples=1, noise_std=0.0)
        self._signal = np.asarray(signal, dtype=float)
        if aligner is None and self._signal.ndim == 2:
            aligner = ImageAligner((self._signal.shape[0], self._signal.shape[1]))
        nrmse(self._signal.ravel(), self._signal.ravel(), aligner=aligner)
        self._aligner = aligner
        self._n_jobs = n_jobs
        self._hide_progress = None if verbose is None else not verbose
        self._cache = None if cache_dir is None else ResultCache(cache_dir)
        self._entropy = int(as_generator(random_state).integers(2**63))
        if self._cache is not None and random_state is None:
            # Without the first run's seed, an unseeded sweep could never resume.
            if self._cache.get("entropy") is None:
                self._cache.put("entropy", self._entropy)
            self._entropy = self._cache.get("entropy")

    def run(self, trials: Sequence[Trial], description: str) -> list[Record]:
        """Return one record for each trial, in order."""
        cache = self._cache
        keys = [self._key(trial) for trial in trials] if cache else []
        records: list[Any] = [cache.get(key) for key in keys] if cache else [None] * len(trials)
        missing = {index: trials[index] for index, found in enumerate(records) if found is None}
        progress = tqdm(
            desc=description,
            total=len(trials),
            initial=len(trials) - len(missing),
            unit="fit",
            leave=False,
            disable=self._hide_progress,
        )
        with progress, closing(self._measure_all(missing)) as results:
            for index, record in results:
                records[index] = record
                # A failure may be passing, such as a lack of memory: try it again next time.
                if cache and not record["error"]:
                    cache.put(keys[index], record)
                progress.update()
        return records

    def _measure_all(self, trials: dict[int, Trial]) -> Any:
        shared = (self._signal, self._aligner, self._entropy, get_config())
        tasks = [delayed(_measure)(*numbered, *shared) for numbered in trials.items()]
        # Not scikit-learn's Parallel: each of its tasks resets the warning filters of all threads.
        try:
            parallel = Parallel(n_jobs=self._n_jobs, return_as="generator_unordered")
        except ValueError:  # The back end returns only whole lists, as multiprocessing does.
            return _in_rounds(tasks, self._n_jobs)
        return parallel(tasks)

    def _key(self, trial: Trial) -> str:
        draw = (self._signal, trial.noise_std, trial.n_samples)
        return fingerprint((__version__, trial.prepare(self._entropy), draw, self._aligner))


def warn_of_failures(records: Sequence[Record], consequence: str) -> None:
    """Warn once, on behalf of the public function that calls this, if any fit failed."""
    errors = [record["error"] for record in records if record["error"]]
    if errors:
        warn(
            f"{len(errors)} of {len(records)} fits failed; {consequence}. The first: {errors[0]}",
            FitFailedWarning,
        )


def _in_rounds(tasks: list[Any], n_jobs: int | None) -> Iterator[Any]:
    """Run a few tasks for each worker at a time, so that progress is shown and cached."""
    with Parallel(n_jobs=n_jobs) as parallel:
        size = 4 * effective_n_jobs(parallel.n_jobs)
        for first in range(0, len(tasks), size):
            yield from parallel(tasks[first : first + size])


def _measure(
    index: int, trial: Trial, signal: Array, aligner: Aligner | None, entropy: int, config: dict
) -> tuple[int, Record]:
    # Each fit simulates its own copy: no data travel, and no estimator can spoil another's.
    estimator, seed = trial.prepare(entropy)
    X, shifts = make_observations(
        signal, n_samples=trial.n_samples, noise_std=trial.noise_std, random_state=seed
    )
    record: Record = dict.fromkeys(["nrmse", "fit_time", "cpu_time", "n_iter"], np.nan)
    error = ""
    with config_context(**config), logged_warnings() as log:
        try:
            record |= _timed_fit(estimator, X, shifts)
            record |= _assess(estimator, signal, aligner)
        except Exception as failure:
            error = f"{type(failure).__name__}: {failure}"
    return index, record | {"warning": "; ".join(dict.fromkeys(log)), "error": error}


def _timed_fit(estimator: Any, X: Array, shifts: Array) -> Record:
    wall, cpu = time.perf_counter(), time.process_time()
    estimator.fit(X, shifts)
    return {"fit_time": time.perf_counter() - wall, "cpu_time": time.process_time() - cpu}


def _assess(estimator: Any, signal: Array, aligner: Aligner | None) -> Record:
    fitted = getattr(estimator, "best_estimator_", estimator)
    if isinstance(fitted, Pipeline):
        fitted = fitted[-1]
    if aligner is None and isinstance(getattr(fitted, "aligner_", None), SubsampleAligner):
        aligner = SubsampleAligner()  # Its estimate lies at an arbitrary fraction of a sample.
    n_iter = getattr(fitted, "n_iter_", None)
    return {
        "nrmse": float(nrmse(signal.ravel(), fitted.signal_, aligner=aligner)),
        "n_iter": np.nan if n_iter is None else float(n_iter),
    }
