"""Prepare a stack of particles: find their CTFs, bin them, and correct their signs if need be."""

import tempfile
from argparse import Namespace

import numpy as np
import scipy.fft

from mrakit._ctf import CTF
from mrakit._typing import Array
from mrakit.cli._console import Console
from mrakit.io._arrays.stored import in_blocks
from mrakit.io._contents import Contents
from mrakit.io._reading import blaming

_VALUES_PER_BLOCK = 2**22


def prepare(
    contents: Contents, name: str, arguments: Namespace, console: Console, *, takes_filters: bool
) -> CTF | None:
    """Change the contents as the options say, and return the CTF that the fit is to take."""
    shape, side, ctf = contents.image_shape, arguments.bin_to, None
    if side is not None and (shape is None or len(shape) != 2 or shape[0] != shape[1]):
        raise ValueError(f"--bin-to takes a stack of square images, and {name} holds none.")
    if shape is None:
        return None
    if side is not None and side > shape[0]:
        raise ValueError(f"--bin-to {side} exceeds the images' side of {shape[0]} pixels.")
    if contents.particles is not None and not arguments.no_ctf:
        if any(map(contents.particles.has, ("rlnDefocusU", "rlnDefocusV"))):
            with blaming(name):
                ctf = contents.particles.ctf(shape[0] / (side or shape[0]))
        else:
            console.note(f"{name} has no _rlnDefocusU, so the images are taken to have no CTF")
    flipped = None if takes_filters else ctf
    if flipped is not None:
        console.note("this fit takes no CTF, so only its signs are corrected (phase flipping)")
    if side is not None or flipped is not None:
        contents.image_shape = (side, side) if side else shape
        contents.X = _resampled(contents, shape, flipped)
    return ctf if takes_filters else None


def _resampled(contents: Contents, shape: tuple[int, ...], ctf: CTF | None) -> Array:
    """Crop each image's transform, into a scratch file. Pixel ``side // 2`` stays the centre."""
    assert contents.image_shape is not None
    (height, width), n_images = contents.image_shape, contents.X.shape[0]
    down = np.rint(np.fft.fftfreq(height) * height).astype(int)
    # A cropped Nyquist frequency would have lost its opposite.
    kept = np.outer(2 * abs(down) < height, 2 * np.arange(width // 2 + 1) < width) | (
        height == shape[0]
    )
    with tempfile.TemporaryFile() as scratch:
        images = np.memmap(scratch, np.float32, "w+", shape=(n_images, height * width))
    for rows, block in in_blocks(contents.X, _VALUES_PER_BLOCK):
        centered = scipy.fft.ifftshift(block.reshape(-1, *shape), axes=(1, 2))
        spectra = scipy.fft.rfft2(centered, norm="forward")[:, down, : width // 2 + 1] * kept
        if ctf is not None:
            spectra *= np.where(
                ctf[rows].evaluate((height, width))[..., : width // 2 + 1] < 0, -1, 1
            )
        small = scipy.fft.irfft2(spectra, (height, width), norm="forward")
        images[rows] = scipy.fft.fftshift(small, axes=(1, 2)).reshape(len(small), -1)
    return images
