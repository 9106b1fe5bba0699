"""Fit the amplitudes, and the noise, to the power spectrum and the bispectrum together.

The power spectrum alone gives a weak frequency's amplitude with an error that falls as the fourth
root of the number of rows. An entry that ties it to two strong ones is linear in it, and so has
an error that falls as the square root.
"""

from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from mrakit._solvers.bispectrum.invariants import Invariants
from mrakit._solvers.bispectrum.newton import descend
from mrakit._typing import Array

#: The drop in chi-squared that earns a frequency its place when all the others hold signal.
_SIGNIFICANT = 4.0
#: A fit stops this close to its least chi-squared, relatively, or after this many steps.
_TOL, _MOST_STEPS = 1e-3, 50


class AmplitudeFit(NamedTuple):
    """Amplitudes, negative where a phase should turn by half, and what they leave unexplained."""

    amplitudes: Array
    noise_power: float
    weighted_misfit: Array
    power_misfit: Array


class AmplitudeProblem:
    """Weighted least squares for the amplitudes, with the phases held at those of ``point``.

    A ``noise_power`` of None is fitted too: it is the mean of the power left unexplained.
    """

    def __init__(self, invariants: Invariants, point: Array, noise_power: float | None) -> None:
        self.invariants, self.noise_power = invariants, noise_power
        self.targets = (invariants.bispectrum * invariants.triples(np.fft.fft(point).conj())).real
        self.shares = np.append(0, invariants.multiplicity[1:] / 2)

    def solve(self, amplitudes: Array) -> AmplitudeFit:
        """Fit from a start, and drop the frequencies that cannot be told from noise.

        Left in, they would absorb noise, which would then seem lower and let more of them in.
        """
        fit = self._descend(amplitudes * (self.shares > 0))
        while (weak := self._insignificant(fit)).any():
            fit = self._descend(np.where(weak, 0, fit.amplitudes))
        return fit

    def _descend(self, amplitudes: Array) -> AmplitudeFit:
        kept = np.flatnonzero(amplitudes)

        def model(fit: AmplitudeFit) -> tuple[Array, Array, Array]:
            gradient, hessian, metric = self._model(fit)
            return gradient[kept], hessian[kept][:, kept], metric[kept]

        def move(fit: AmplitudeFit, step: Array) -> tuple[float, AmplitudeFit]:
            moved = fit.amplitudes.copy()
            moved[kept] += step
            return self._evaluate(moved)

        resolution = 1e-28 * self.invariants.power.max() ** 2
        steps = descend(self._evaluate(amplitudes), model, move, _TOL, resolution)
        return deque(islice(steps, _MOST_STEPS), maxlen=1)[0][1]

    def _evaluate(self, amplitudes: Array) -> tuple[float, AmplitudeFit]:
        invariants, shares = self.invariants, self.shares
        misfit = invariants.triples(amplitudes[invariants.folded]) - self.targets
        weighted_misfit = invariants.weights * misfit
        unexplained = invariants.power - amplitudes**2
        noise_power = self.noise_power
        if noise_power is None:
            noise_power = shares @ unexplained / shares.sum()
        power_misfit = noise_power - unexplained
        loss = shares @ ((weighted_misfit * misfit).sum(axis=1) / 6 + power_misfit**2 / 2)
        return loss, AmplitudeFit(amplitudes, noise_power, weighted_misfit, power_misfit)

    def _model(self, fit: AmplitudeFit) -> tuple[Array, Array, Array]:
        invariants, amplitudes, shares = self.invariants, fit.amplitudes, self.shares
        full = amplitudes[invariants.folded]
        thirds = full[invariants.third]
        pairs = full * thirds
        slopes = (fit.weighted_misfit * pairs).sum(axis=1)
        gradient = shares * (slopes + 2 * fit.power_misfit * amplitudes)
        couplings = thirds * (
            invariants.weights * pairs * amplitudes[:, None] + fit.weighted_misfit
        )
        own = (invariants.weights * pairs**2).sum(axis=1) + 4 * amplitudes**2
        hessian = shares[:, None] * (
            2 * invariants.fold(couplings, parity=1) + np.diag(own + 2 * fit.power_misfit)
        )
        if self.noise_power is None:
            hessian -= 4 / shares.sum() * np.outer(shares * amplitudes, shares * amplitudes)
        return gradient, hessian, own + 2 * np.abs(fit.power_misfit)

    def _insignificant(self, fit: AmplitudeFit) -> Array:
        """Tell which amplitudes have not earned their place by the chi-squared that they save."""
        invariants, power = self.invariants, fit.amplitudes**2
        modelled = invariants.triples(fit.amplitudes[invariants.folded])
        savings = modelled * (invariants.weights * modelled - 2 * fit.weighted_misfit)
        # An entry's saving goes to the weakest of its frequencies, and equals share it. If each
        # claimed it all, frequencies that hold only noise would vouch for one another.
        claims = 1 / (power + 1e-30 * power.max() + 1e-300)
        full = claims[invariants.folded]
        portions = claims[:, None] / (claims[:, None] + full + full[invariants.third])
        saved = (portions * savings).sum(axis=1) + power * (power - 2 * fit.power_misfit)
        chi_squared_unit = fit.noise_power**2 / invariants.n_samples
        # The fewer frequencies hold signal, the less likely it is that another one does.
        threshold = _SIGNIFICANT + 5 * np.log(len(power) / (1 + np.count_nonzero(power)))
        return (self.shares * saved < threshold * chi_squared_unit) & (power > 0)
