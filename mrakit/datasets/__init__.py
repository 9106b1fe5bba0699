"""Simulated observations, and the real data that ship with the package."""

from mrakit.datasets._bundled import load_cell_image, load_pulsar
from mrakit.datasets._particles import make_particle, make_rotated_images
from mrakit.datasets._simulated import make_observations, make_signal
from mrakit.datasets._volumes import make_projections, make_volume
from mrakit.datasets._warped import make_warped_observations

__all__ = [
    "load_cell_image",
    "load_pulsar",
    "make_observations",
    "make_particle",
    "make_projections",
    "make_rotated_images",
    "make_signal",
    "make_volume",
    "make_warped_observations",
]
