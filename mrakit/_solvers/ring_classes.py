"""EM for classes of square images that turn, on the first rings of their transforms."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Batch
from mrakit._engine.rows import add
from mrakit._geometry.projection.images import Images
from mrakit._geometry.projection.search import Grid
from mrakit._geometry.steerable import Scores, blocks
from mrakit._solvers.marching import LEAST_GAIN
from mrakit._typing import Array

#: The round part holds a particle's bulk, whose variance is above that of its detail.
_ROUND_VARIANCE = 10.0
#: The log-likelihood over that of noise, the rows turned back, their ``|F|²``, and their number.
RingSums = tuple[float, Array, Array, Array]


@dataclass(frozen=True)
class Classes:
    """Each class's harmonics, in the form that :class:`Scores` takes, and its probability."""

    templates: Array
    weights: Array
    #: The log-likelihood over that of noise.
    gain: float = -np.inf
    #: The squared error that noise leaves in the classes, over their energy.
    error: float = np.inf
    #: Wiener's estimate of each class, shaped like the templates.
    estimates: Any = None


@dataclass(frozen=True)
class Stage:
    """The shifts of a grid, and a normal prior whose ``ridge`` has an entry for each ring."""

    grid: Grid
    variance: float
    ridge: Array
    mirror: bool

    def seeds(self, images: Images, n_classes: int, generator: np.random.Generator) -> Classes:
        """Take images for classes, most often those that the others fit badly, as in k-means++."""
        harmonics, powers = self._harmonics(images)[:, 0], self._spread(images.powers) + self.ridge
        singles = (harmonics / powers[:, :, None]).astype(np.complex64).T
        singles = np.stack([singles.real, singles.imag], axis=1)
        alone = np.einsum("iqm,iq->i", np.abs(harmonics) ** 2, 1 / powers) / (2 * self.variance)
        chosen, fits = [], np.full(len(alone), -np.inf)
        for _ in range(n_classes):
            shortfalls = np.clip(alone - fits, 0, 1e6)
            chances = np.maximum(shortfalls - np.quantile(shortfalls, 0.25), 0) ** 2 + 1e-9
            chosen.append(generator.choice(len(alone), p=chances / chances.sum()))
            scores = self._scores(images, Classes(singles[..., chosen[-1:]], np.ones(1)))
            fits = np.maximum(fits, np.concatenate([each.posterior()[0] for _, each in scores]))
        return Classes(singles[..., chosen], np.full(n_classes, 1 / n_classes))

    def fitted(
        self, classes: Classes, sums: Callable[[Classes], RingSums], most_steps: int
    ) -> Classes:
        """Return the classes that steps of EM reach from those of this or an earlier stage."""
        n_orders, _, n_rings, _ = classes.templates.shape
        more = (0, self.grid.projector.n_orders - n_orders), (0, self.grid.n_rings - n_rings)
        templates = np.pad(classes.templates, (more[0], (0, 0), more[1], (0, 0)))
        classes = replace(classes, templates=templates, gain=-np.inf)
        for _ in range(most_steps):
            last, classes = classes.gain, self._stepped(*sums(classes))
            if classes.gain - last < LEAST_GAIN * abs(classes.gain):
                break
        return classes

    def sums(self, images: Images, classes: Classes) -> RingSums:
        """Make the E-step on some images."""

        def of_block(rows: Images, scores: Scores) -> RingSums:
            log_evidence, proba, turned = scores.posterior()
            proba = proba.sum(axis=1)
            return log_evidence.sum(), turned, rows.powers.T @ proba, proba.sum(axis=0)

        return add(of_block(*each) for each in self._scores(images, classes))

    def batch_sums(self, batch: Batch, classes: Classes) -> RingSums:
        """Make it on a batch."""
        return self.sums(Images.in_batch(self.grid.projector.rings, batch), classes)

    def images(self, classes: Classes) -> Array:
        """Return the classes as flat images, which are zero beyond the disc."""
        rings, n_classes = self.grid.projector.rings, len(classes.weights)
        impulses = (rings.impulses * rings.phases(self._middle))[:, : self.grid.n_rings]
        functions = rings.harmonics(impulses, len(classes.templates)).view(np.float32)
        parts = classes.estimates.transpose(3, 2, 0, 1).reshape(n_classes, -1)
        images = np.zeros((n_classes, rings.side**2))
        images[:, rings.is_on_disc] = parts @ functions.reshape(len(functions), -1).T
        return images

    def _stepped(self, gain: float, turned: Array, weights: Array, counts: Array) -> Classes:
        if self.mirror:
            turned[:, 1, :, len(counts) // 2 :] *= -1
            turned, weights, counts = (
                np.add(*np.split(a, 2, -1)) for a in (turned, weights, counts)
            )
        weights, spread = weights[: self.grid.n_rings], self._spread(weights.T).T
        precisions = spread + self.ridge[:, None]
        # A particle that ends within the disc is not spread, though the noise is.
        # Rings that the filters hardly pass cannot tell their own prior, so the others bound it.
        is_passed = weights.sum(axis=1) >= weights.sum(axis=1).max() / 2
        ridges = np.tile(np.maximum(self.ridge, self.ridge[is_passed].min()), (len(turned), 1, 1))
        ridges[0] /= _ROUND_VARIANCE
        gains = weights / (weights**2 + ridges[..., None] * spread + 1e-30)
        templates = (turned / precisions).astype(np.float32)
        sizes = 2 * np.pi * np.arange(1, self.grid.n_rings + 1)
        error = self.variance * sizes @ (1 / precisions) @ counts
        energy = np.sum(templates**2, axis=(0, 1, 2)) @ counts + 1e-30
        return Classes(
            templates,
            (counts + 0.5) / np.sum(counts + 0.5, dtype=float),
            gain,
            error / energy,
            turned * gains,
        )

    def _scores(self, images: Images, classes: Classes) -> Iterator[tuple[Images, Scores]]:
        templates, log_weights = classes.templates, np.log(classes.weights)
        if self.mirror:  # A mirror conjugates the harmonics.
            conjugates = templates * np.array([1, -1], np.float32)[:, None, None]
            templates, log_weights = np.append(templates, conjugates, 3), np.tile(log_weights, 2)
        scaled, n_angles = templates / np.float32(self.variance), self.grid.projector.n_angles
        halves, n_moves = np.einsum("mpqk,mpqk->qk", scaled, templates) / 2, len(self._phases)
        log_weights = log_weights - np.log(n_moves * (1 + self.mirror))
        for some in blocks(len(images.samples), 4 * n_moves * n_angles * len(log_weights)):
            rows = images.take(some)
            offsets = (log_weights - self._spread(rows.powers) @ halves).astype(np.float32)[:, None]
            yield rows, Scores(self._harmonics(rows), scaled, offsets, n_angles)

    @property
    def _middle(self) -> Array:
        """The rings are centred on a pixel, and the images turn about their middle."""
        return np.full(2, (self.grid.side - 1) / 2 - self.grid.side // 2)

    @cached_property
    def _phases(self) -> Array:
        phases = self.grid.projector.rings.phases(self.grid.translations + self._middle)
        return phases[:, : self.grid.n_rings]

    def _harmonics(self, rows: Images) -> Array:
        projector, moved = self.grid.projector, rows.samples[:, None, : self.grid.n_rings]
        return projector.rings.harmonics(moved * self._phases, projector.n_orders)

    def _spread(self, powers: Array) -> Array:
        """Return ``|F|²`` as the disc's edge spreads it over the rings.

        Without that, rows whose filters share a zero would give a class any amplitude there.
        """
        rings = np.arange(powers.shape[1])
        leaks = 1 / (1 + 4 * (rings[:, None] - rings[: self.grid.n_rings]) ** 2)
        return powers @ (leaks / leaks.sum(axis=0)).astype(np.float32)
