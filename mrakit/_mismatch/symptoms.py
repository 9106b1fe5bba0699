"""The ways in which residuals are not white noise, and what each costs.

A symptom is *seen* if its statistic is beyond what chance gives once in some thousands of fits. Its
*harm* is the factor by which it raises the variance of the signal or of the shifts above what the
model states. A misfit of energy ``e`` a row that lies along the signal has harm ``1 + e / d``,
where ``d`` is the number of the signal's degrees of freedom that the error bars count.

Some misfits do not average out. Their *bias* is the factor by which they may raise the squared
error. It is reckoned for the rows examined, so that more rows alone never make a misfit matter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, zeta

from mrakit._detection import detect
from mrakit._engine import Frame, rows_of
from mrakit._fourier import Fourier
from mrakit._likelihood.information import angular_frequencies
from mrakit._likelihood.noise.spikes import running_median
from mrakit._mismatch.residuals import Residuals
from mrakit._mismatch.stretching import find_stretch
from mrakit._typing import Array

#: Standard deviations of chance. The statistics are skewed, so this is about 1 in 2000 each.
_SEEN = 4.5
#: What is this far out would be seen in four times as many rows, if it is no chance.
_SUSPECTED = 2.25
#: Variances this much too small turn a band of 90% into one of 82%.
MATTERS = 1.5
#: No normal sample among millions lies this many standard deviations out.
_SPIKE = 6.0
_N_BANDS, _N_HEIGHTS, _FEWEST_OF_A_HEIGHT = 10, 6, 30
#: The chance that noise passes for a signal in the residuals, which is about that of a symptom.
_SELDOM = 2e-3
#: The share of a misfit's energy that is taken to stay in the mean, as if one row in five had it.
_LASTING = 1 / 4
#: Warps always pass for these, so they are not believed until the warps are undone.
_LIKE_WARPS = ("shot noise", "shapes")


class Symptom(NamedTuple):
    """Something that the residuals show."""

    name: str
    #: What was seen, in words that follow "the rows".
    seen: str
    harm: float
    bias: float = 1.0

    @property
    def effect(self) -> float:
        """The squared error over the stated one. A variance and a squared bias add."""
        return self.harm + self.bias - 1

    @property
    def matters(self) -> bool:
        """Whether it changes the answer or its error bars."""
        return self.effect >= MATTERS


class Findings(NamedTuple):
    """What some residuals show."""

    #: All that is seen, the most harmful first.
    symptoms: list[Symptom]
    #: Whether more rows might show more.
    are_suspect: bool = False

    @property
    def harmful(self) -> list[Symptom]:
        """The symptoms that change the answer or its error bars."""
        return [each for each in self.symptoms if each.matters]


def find_symptoms(found: Residuals, freedom: float) -> Findings:
    """Examine residuals. ``freedom`` is the ``d`` of the harm."""
    if min(len(found.values), found.fourier.grid.size) < 4 or not found.shown.any():
        return Findings([])
    examination = _Examination(found, max(freedom, 3.0))
    symptoms = list(examination.symptoms())
    if any(each.matters for each in symptoms) and (stretching := examination.stretching()):
        harm = max(each.harm for each in (stretching, *symptoms))
        others = (each for each in symptoms if each.name not in _LIKE_WARPS)
        symptoms = [stretching._replace(harm=harm), *others]
    if worst := max((each.harm for each in symptoms), default=0):
        symptoms += [each._replace(harm=min(each.harm, worst)) for each in _hints(found)]
    symptoms += _held_in_place(found, symptoms)
    return Findings(
        sorted(symptoms, key=lambda each: -each.harm), examination.furthest > _SUSPECTED
    )


class _Examination:
    """Tests in turn. Each takes what it explains out of the residuals, so none counts twice."""

    def __init__(self, found: Residuals, freedom: float) -> None:
        self._found, self._freedom, self._fourier = found, freedom, found.fourier
        self._shown, self._slopes = found.shown * 1.0, list(found.slopes())
        self._counts = np.maximum(self._shown.sum(axis=1), 1)
        self._leave(found.values)
        #: The most standard deviations that any statistic has been above its mean.
        self.furthest = 0.0

    def symptoms(self) -> Iterator[Symptom]:
        tests = (self._levels, self._spikes, self._gains, self._fractions, self._pattern)
        noises = (self._noise_level, self._uneven_noise, self._color, self._shot_noise)
        for test in (*tests, *noises, self._shapes):
            if self._variance > 0 and (symptom := test()) is not None:
                yield symptom

    def stretching(self) -> Symptom | None:
        """Return the symptom of warps, which costs a search and so only explains other symptoms."""
        ratio, freedom, share, size = find_stretch(self._found)
        # A search among several peaks gains up to twice what one peak would.
        if not self._is_seen(_z(ratio / 2, freedom)):
            return None
        energy = share * float(np.mean(np.sum(self._found.values**2, axis=1)))
        seen = f"stretch as well as move, by about {size:.2g} samples"
        return self._lasting("stretching", seen, energy)

    def _leave(self, values: Array) -> None:
        """Go on with what a test has left of the residuals."""
        self._values, self._squares = values, np.einsum("ij,ij->i", values, values)
        self._variance = float(self._squares.sum() / self._counts.sum())

    def _is_seen(self, score: float) -> bool:
        self.furthest = max(self.furthest, score)
        return score >= _SEEN

    def _centered(self, values: Array) -> tuple[Array, Array]:
        """Return values less each channel's mean, and the energy of each such mean."""
        channels, shown = self._fourier.split(values), self._fourier.split(self._shown)
        counts = np.maximum(shown.sum(axis=2, keepdims=True), 1)
        means = channels.sum(axis=2, keepdims=True) / counts
        return (channels - means * shown).reshape(values.shape), (counts * means**2)[..., 0]

    def _levels(self) -> Symptom | None:
        values, energies = self._centered(self._values)
        self._leave(values)
        ratio = energies.mean() / (self._variance + 1e-300)
        if self._found.model.free_level or not self._is_seen(_z(ratio, energies.size)):
            return None
        size = ((ratio - 1) / self._fourier.grid.size) ** 0.5
        # A level moves no circular shift, and the error bars allow for it.
        harm = 1 + (ratio - 1) / self._fourier.grid.size * (
            not self._found.geometry.space.is_circular
        )
        return Symptom("levels", f"lie on levels that differ by {size:.2g} times their noise", harm)

    def _spikes(self) -> Symptom | None:
        sizes = np.abs(self._values)
        if sizes.max() < (_SPIKE - 1) * self._variance**0.5 and self._variance < 1.2:
            return None
        stds = np.quantile(sizes, 1 - 0.317 * self._shown.mean(), axis=1, keepdims=True)
        stds = np.maximum(np.maximum(stds, np.median(stds)), self._stds_by_height())
        if not (is_far := sizes > _SPIKE * stds).any():
            return None
        smooth = running_median(self._fourier, self._values)
        is_spike = is_far & (np.abs(self._values - smooth) > np.maximum(_SPIKE * stds, sizes / 2))
        before, total = self._variance, np.sum((self._values - smooth)[is_spike])
        self._leave(np.where(is_spike, smooth, self._values))
        if "spikes" in self._found.model.parts or (
            is_spike.sum() < 2 and before < 1.1 * self._variance
        ):
            return None
        share, self.furthest = is_spike.any(axis=1).mean(), np.inf
        # Spikes of one sign also lift the signal's level.
        bias = 1 + total**2 / (self._counts.sum() * self._freedom)
        seen = f"have stray samples, in {share:.0%} of them"
        return Symptom("spikes", seen, before / (self._variance + 1e-300), bias)

    def _stds_by_height(self) -> Array:
        """Return for each sample a robust noise level, of all where the signal is about as high."""
        # Rows that were aligned by their spikes give a signal that is one, with no height here.
        heights, shown = running_median(self._fourier, self._found.copies), self._found.shown
        bins = (_N_HEIGHTS * (heights - heights.min()) / (np.ptp(heights) * 1.001 + 1e-300)).astype(
            int
        )
        sizes = (np.abs(self._values[shown & (bins == each)]) for each in range(_N_HEIGHTS))
        stds = [
            np.median(each) / 0.675 if len(each) >= _FEWEST_OF_A_HEIGHT else 0 for each in sizes
        ]
        return np.array(stds)[bins]

    def _along(self, directions: Array) -> tuple[float, float, Array]:
        """Take a direction out of each row. Return their excess energy, its score, and shares."""
        energies = np.einsum("ij,ij->i", directions, directions) + 1e-300
        shares = np.einsum("ij,ij->i", self._values, directions) / energies
        self._leave(self._values - shares[:, None] * directions)
        # Each row's own noise, so that rows which differ in that are not taken to differ in this.
        variances = self._squares / np.maximum(self._counts - 2, 1)
        variances += 0.1 * variances.mean() + 1e-300
        ratio = 1.1 * float(np.var(shares * np.sqrt(energies / variances)))
        score = _z(ratio * (1 - 2 / max(self._counts.mean() - 2, 3)), len(shares))
        return ratio - 1, score, shares

    def _gains(self) -> Symptom | None:
        excess, score, gains = self._along(self._centered(self._found.copies)[0])
        if self._found.model.gain_variance is not None or not self._is_seen(score):
            return None
        spread = gains.std() * (excess / (1 + excess)) ** 0.5
        return Symptom("gains", f"differ in size by about {spread:.0%}", 1 + excess / self._freedom)

    def _fractions(self) -> Symptom | None:
        if self._found.geometry.with_fractions() is None:
            self._allow_for_nodes()
            return None
        along_axes = map(self._along, self._slopes)
        excess = sum(excess for excess, score, _ in along_axes if self._is_seen(score))
        seen = "lie between whole shifts, which blurs the signal"
        # Rounding adds ``excess`` times a shift's own variance to its error. But so does noise
        # that grows with the signal, as that of counts does, so only a quarter is blamed on it.
        harm, bias = 1 + excess / self._freedom, 1 + excess / 4
        return Symptom("fractions", seen, harm, bias) if excess > 0 else None

    def _allow_for_nodes(self) -> None:
        """Take out what a sharp posterior leaves because its shift was drawn from a few nodes."""
        fourier, copies = self._fourier, self._found.copies
        if self._found.geometry.space.is_circular:
            for speeds in angular_frequencies(fourier).T:
                self._along(fourier.inverse(1j * speeds * fourier.forward(copies)) * self._shown)

    def _lasting(self, name: str, seen: str, energy: float) -> Symptom:
        """Return the symptom of a misfit that has this energy in each row, and biases the mean."""
        share = energy / self._freedom
        return Symptom(name, seen, 1 + share, 1 + _LASTING * len(self._values) * share)

    def _pattern(self) -> Symptom | None:
        counts = self._shown.sum(axis=0)
        mean = self._values.sum(axis=0) / np.maximum(counts, 1)
        self._leave(self._values - mean * self._shown)
        # Each sample's own variance, so that a feature which varies does not pass for a pattern.
        squares = np.einsum("ij,ij->j", self._values, self._values) / np.maximum(counts - 1, 1)
        ratio = float(np.mean(counts * mean**2 / np.maximum(squares, self._variance + 1e-300)))
        if self._found.model.pattern is not None or not self._is_seen(_z(ratio, len(mean) / 2)):
            return None
        energy = (ratio - 1) * len(mean) / counts.mean()
        return self._lasting("pattern", "share a pattern that does not move with them", energy)

    def _noise_level(self) -> Symptom | None:
        n_rows, n_free = len(self._values), self._counts.mean() - self._fourier.n_channels - 2
        ratio = self._variance * self._counts.mean() / max(n_free, 1) * n_rows / (n_rows - 1)
        if ratio < 1.2 or not self._is_seen(_z(ratio, n_rows * max(n_free, 1))):
            return None
        return Symptom(
            "noise level", f"have {ratio**0.5:.2g} times the noise that the fit assumes", ratio
        )

    def _uneven_noise(self) -> Symptom | None:
        halves = np.maximum(self._counts - self._fourier.n_channels - 2, 1) / 2
        variances = self._squares / (2 * halves)
        variances = np.maximum(variances, np.sort(variances)[len(variances) // 33] + 1e-300)
        logs, by_chance = (
            np.log(variances) - digamma(halves) + np.log(halves),
            zeta(2, halves.mean()),  # The trigamma function.
        )
        score = _z(logs.var() / by_chance, len(logs) / (1 + 1 / halves.mean()))
        if "per_row" in self._found.model.parts or not self._is_seen(score):
            return None
        self._leave(self._values * np.sqrt(variances.mean() / variances)[:, None])
        # What weighing each row by its noise would gain.
        harm = variances.mean() * np.mean(1 / variances) * (1 - 1 / max(halves.mean(), 2))
        return Symptom(
            "uneven noise",
            f"differ in their noise by about {(logs.var() - by_chance) ** 0.5 / 2:.0%}",
            harm,
        )

    def _color(self) -> Symptom | None:
        fourier, turning = self._fourier, ~self._fourier.is_mean
        radii, counts = (
            np.linalg.norm(fourier.frequencies[turning], axis=1),
            fourier.multiplicity[turning],
        )
        bands = np.unique((_N_BANDS * np.sqrt(radii / radii.max())).round(), return_inverse=True)[1]
        power = _mean_power(fourier, self._values)[turning]
        sizes = np.bincount(bands, counts)
        spectrum = (
            np.bincount(bands, counts * power) / sizes / np.average(power, weights=counts) + 1e-12
        )
        # The directions that were taken out are missing from some bands, which only lowers them.
        excess = np.maximum(spectrum - 1 - 4 / fourier.size, 0)
        score = np.max(excess * np.sqrt(sizes * len(self._values) / 2))
        if len(sizes) < 2 or not self._is_seen(score):
            return None
        signal = _mean_power(fourier, self._found.copies)[turning]
        speeds = np.sum(angular_frequencies(fourier)[turning] ** 2, axis=1)
        harms, is_colored = [1.0], "colored" in self._found.model.parts
        for weights in (counts * signal * speeds + 1e-300, counts * signal + 1e-300):
            noise = np.average(spectrum[bands], weights=weights)
            # What a filter would gain. One that was fitted leaves empty bands empty on purpose.
            filtered = np.average(1 / np.maximum(spectrum[bands], 0.01), weights=weights)
            harms += [noise * self._variance] if is_colored else [noise, noise * filtered]
        seen = f"have noise that is not white: {spectrum.max():.2g} times as strong in one band"
        return Symptom("colored noise", seen, max(harms)) if max(harms) > 1 + is_colored else None

    def _shot_noise(self) -> Symptom | None:
        weights = sum(each**2 for each in self._slopes) + 1e-300 * self._shown
        ratio = float(np.vdot(weights, self._values**2) / weights.sum() / (self._variance + 1e-300))
        if ratio < 2 or not self._is_seen(_z(ratio, weights.sum() / weights.max())):
            return None
        seen = f"vary {ratio**0.5:.2g} times as much on the signal as on average, as counts do"
        # No option cures it, and most of a signal may be free of it. So it is no harm to search by.
        return Symptom("shot noise", seen, 1.0, 1 + _LASTING * (ratio - 1))

    def _shapes(self) -> Symptom | None:
        geometry, values = self._found.geometry, np.where(self._found.shown, self._values, np.nan)
        if not geometry.space.is_circular:  # Aligning would repeat the samples at an open edge.
            grids = values.reshape(len(values), -1, *self._fourier.shape)
            for axis in range(2, grids.ndim):
                np.moveaxis(grids, axis, 0)[[0, -1]] = np.nan
        aligned = geometry.align(values, self._found.shifts)
        counts, aligned = np.sum(~np.isnan(aligned), axis=0), np.nan_to_num(aligned)
        aligned = aligned - aligned.mean(axis=0)
        # The mean row is gone, and from each row its levels, its gain and its slopes.
        n_free = len(counts) - self._fourier.n_channels - 1 - len(self._fourier.shape)
        kept = (1 - 1 / len(aligned)) * max(n_free, 1) / len(counts)
        squares = np.einsum("ij,ij->j", aligned, aligned) / kept
        variance = squares.sum() / max(counts.sum(), 1) + 1e-300
        excess, score = _top_excess(aligned / variance**0.5)
        if not self._is_seen(score):
            return None
        share = min(excess / len(counts), 1)
        seen = f"differ in shape: one variation holds {share:.0%} of what is left"
        symptom = self._lasting("shapes", seen, excess)
        # Samples that are merely noisier than others, as at the peak of counts, bias nothing.
        evened = aligned / np.sqrt(np.maximum(squares / len(aligned), variance))
        return symptom if _top_excess(evened)[1] >= _SEEN else symptom._replace(bias=1.0)


def _mean_power(fourier: Fourier, rows: Array) -> Array:
    parts = np.ascontiguousarray(fourier.forward(rows)).view(float)
    return np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1) / len(rows)


def _top_excess(rows: Array) -> tuple[float, float]:
    """Return the energy in a row of the strongest variation, and how far it is beyond chance.

    The top eigenvalue is compared with the Marchenko-Pastur edge, on Tracy and Widom's scale.
    """
    n_rows, length = len(rows) - 1, rows.shape[1]
    top = np.linalg.eigvalsh(rows @ rows.T if n_rows < length else rows.T @ rows)[-1]
    roots = n_rows**0.5 + length**0.5
    # The edge itself is known only to a tenth, as the variance is estimated and samples may lack.
    unit = roots * (n_rows**-0.5 + length**-0.5) ** (1 / 3) + 0.1 * roots**2 / _SEEN
    return float((top - roots**2) / n_rows), float((top - roots**2) / unit)


def _held_in_place(found: Residuals, symptoms: list[Symptom]) -> list[Symptom]:
    """Return the symptom of a pattern that was taken for the signal, if there is one.

    No row then moves, and the true signal is left in the residuals, each time somewhere else.
    """
    moves = np.abs(found.shifts - np.median(found.shifts, axis=0)).reshape(len(found.shifts), -1)
    if found.model.pattern is not None or np.mean(moves.max(axis=1) < 0.5) < 0.9:
        return []
    if not found.geometry.space.prior_spread or any(each.matters for each in symptoms):
        return []
    if not any(each.name in ("colored noise", "shapes") for each in symptoms):
        rows = rows_of(found.values, Frame())
        if detect(rows, found.fourier, np.random.default_rng(0)).pvalue > _SELDOM:
            return []
    seen = (
        "all stay in place, yet hold more than noise besides: a fixed pattern may be pinning them"
    )
    return [Symptom("pattern", seen, MATTERS)]


def _hints(found: Residuals) -> Iterator[Symptom]:
    """Yield causes that do no harm by themselves, but explain a misfit if there is one."""
    grids = found.rows.reshape(len(found.rows), found.fourier.n_channels, *found.fourier.shape)
    for axis in range(2, grids.ndim) if found.geometry.space.is_circular else ():
        lines = np.moveaxis(grids, axis, -1)
        ratio = np.mean((lines[..., 0] - lines[..., -1]) ** 2) / (
            np.mean(np.diff(lines) ** 2) + 1e-300
        )
        if ratio > 2 and _z(ratio, len(lines)) > _SEEN:
            seen = f"do not wrap: their ends differ {ratio**0.5:.2g} times as much as neighbours do"
            yield Symptom("edges", seen, np.inf, MATTERS)
            break
    expected = found.geometry.space.is_at_bound.mean()
    share = found.geometry.space.is_near_bound(found.shifts).mean()
    if (
        share
        > expected + min(expected, 0.05) + _SEEN * (expected * (1 - expected) / len(grids)) ** 0.5
    ):
        yield Symptom("bound", f"sit at max_shift in {share:.0%} of cases", np.inf)


def _z(ratio: float, freedom: float) -> float:
    """Return how far a chi-square over its degrees of freedom is above 1 (Wilson and Hilferty)."""
    variance = 2 / (9 * freedom)
    return float((np.cbrt(ratio) - 1 + variance) / variance**0.5)
