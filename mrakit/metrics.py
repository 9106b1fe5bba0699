"""How far an estimate is from a known signal, and how well it fits the rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import norm
from sklearn.pipeline import Pipeline

from mrakit._geometry import Geometry
from mrakit._opening import open_problem
from mrakit._typing import Array, Observations
from mrakit._validation import check_observations, check_signal, check_template, unmasked
from mrakit.aligners._base import Aligner
from mrakit.aligners._circular import resolve_aligner

__all__ = ["alignment_loss", "make_nrmse_scorer", "nrmse"]

#: The phases that a complex estimate is tried from, and the rounds that refine each.
_N_PHASES, _ROUNDS = 8, 4


def nrmse(signal_true: Any, signal_estimate: Any, aligner: Aligner | None = None) -> float:
    """Return ``|estimate - truth| / |truth|`` under the shift that makes it least.

    Parameters
    ----------
    signal_true, signal_estimate : array-like of shape (..., n_features)
        The signals. They are not centred. Leading axes count channels, which share the shift. With
        an :class:`~mrakit.ImageAligner`, either may be an image. Complex signals are
        also turned by the phase that makes it least.
    aligner : Aligner or None, default=None
        The shifts to try. None means every circular shift by whole samples. With a
        :class:`~mrakit.WindowAligner`, the error is the root mean square where the two overlap,
        over that of the whole truth. With a :class:`~mrakit.RigidAligner`, both are taken on the
        inscribed disc. With a :class:`~mrakit.WarpAligner`, the estimate is warped onto the truth.
        With a :class:`~mrakit.ProjectionAligner` they are volumes, and the estimate is rotated,
        mirrored if that is better, and translated if there is a ``max_shift``.

    Examples
    --------
    >>> from mrakit.metrics import nrmse
    >>> nrmse([3, 4, 0], [0, 3, 5])
    0.2
    """
    truth = _flat(signal_true, "signal_true")
    shape = np.shape(signal_true if np.ndim(signal_true) > 1 else signal_estimate)
    shape = shape if len(shape) > 1 and np.prod(shape) == len(truth) else truth.shape
    aligner = resolve_aligner(aligner)
    geometry = aligner._geometry(aligner._row_shape(shape))
    estimate = check_template(
        signal_estimate, "signal_estimate", shape, geometry.shape, allow_complex=True
    )
    if not geometry.support.compared(truth).any():
        raise ValueError("signal_true is zero everywhere, so a relative error is not defined.")
    if np.iscomplexobj(truth) or np.iscomplexobj(estimate):
        parts = resolve_aligner(aligner)._geometry((2, *shape))
        turns = np.exp(2j * np.pi * np.arange(_N_PHASES) / _N_PHASES)
        return min(_complex_error(parts, estimate * turn, truth) for turn in turns)
    return _error(*geometry.averager.matched(estimate, truth), geometry.support.compared(truth))


def make_nrmse_scorer(signal_true: Any, aligner: Aligner | None = None) -> Callable[..., float]:
    """Return a ``scoring`` for scikit-learn's searches: minus the NRMSE of the fitted signal.

    It scores an estimator, or a Pipeline that holds one, and ignores the held-out rows.

    Examples
    --------
    >>> from mrakit import MomentConstrainedAlignment
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.metrics import make_nrmse_scorer
    >>> X, _ = make_observations(make_signal("step"), 1000, noise_std=0.1, random_state=0)
    >>> make_nrmse_scorer(make_signal("step"))(MomentConstrainedAlignment().fit(X), X) > -0.01
    True
    """
    truth = _flat(signal_true, "signal_true").reshape(np.shape(signal_true))
    return partial(_negated_nrmse, truth, aligner)


def alignment_loss(X: Observations, template: Any, aligner: Aligner | None = None) -> float:
    """Return half the mean squared distance from the template to the rows aligned to it.

    This is the loss that :class:`~mrakit.MomentConstrainedAlignment` lowers.

    Examples
    --------
    >>> from mrakit.metrics import alignment_loss
    >>> round(alignment_loss([[0, 3, 0], [0, 0, 1]], template=[2, 0, 0]), 6)
    0.5
    """
    X = check_observations(X, any_shape=True)
    # With a noise level given, every channel stays in the user's units.
    with open_problem(X, 0.0, aligner) as problem:
        frame, layout = problem.rows.frame, problem.layout
        template = check_template(template, "template", layout.shape, problem.fourier.shape)
        template = frame.standardize(layout.flatten(template[None])[0])
        loss = problem.average(template).loss(template)
    return loss * frame.scale * frame.scale


def _error(aligned: Array, compared: Array, truth: Array) -> float:
    return float(norm(aligned - compared) / norm(truth) * (len(truth) / len(compared)) ** 0.5)


def _complex_error(parts: Geometry, estimate: Array, truth: Array) -> float:
    """Find the shift and the phase in turn. The geometry takes each part for a channel."""
    for _ in range(_ROUNDS):
        matched = parts.averager.matched(
            *(np.append(each.real, each.imag) for each in (estimate, truth))
        )
        aligned, compared = (np.dot([1, 1j], each.reshape(2, -1)) for each in matched)
        turn = np.exp(1j * np.angle(np.vdot(aligned, compared)))
        estimate = estimate * turn
    whole = parts.support.compared(np.append(truth.real, truth.imag)).reshape(2, -1)
    return _error(aligned * turn, compared, np.dot([1, 1j], whole))


def _flat(signal: Any, name: str) -> Array:
    return check_signal(
        np.ravel(unmasked(signal)) if np.ndim(signal) > 1 else signal, name, allow_complex=True
    )


def _negated_nrmse(
    signal_true: Array, aligner: Aligner | None, estimator: Any, X: Any = None, y: Any = None
) -> float:
    steps = estimator.named_steps.values() if isinstance(estimator, Pipeline) else [estimator]
    signals = [step.signal_ for step in steps if hasattr(step, "signal_")]
    if not signals:
        raise ValueError(f"{estimator!r} has no fitted signal_ to score.")
    return -nrmse(signal_true, np.asarray(signals[-1]), aligner)
