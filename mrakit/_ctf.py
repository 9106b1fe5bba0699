"""The contrast transfer function of an electron microscope."""

from copy import copy
from typing import Any

import numpy as np

from mrakit._typing import Array
from mrakit._validation import check_signal

_POSITIVE = ("pixel_size", "voltage")


class CTF:
    """The transfer function of each image, to pass as ``filters``, in RELION's conventions.

    At a frequency of ``s`` cycles per Å in the direction ``θ``, from the x axis towards y,

        CTF = scale exp(-b_factor s² / 4) sin(χ + phase_shift + arcsin(amplitude_contrast))
        χ = π λ Δ s² - π Cs λ³ s⁴ / 2
        Δ = defocus_u cos²(θ - angle) + defocus_v sin²(θ - angle)

    It is positive at low frequencies, so it suits particles that are bright on a dark ground. Only
    the parameters are held, and a fit evaluates them a batch at a time. Each is a number, or has
    an entry for each image. A CTF is indexed like its images: ``ctf[:100]`` goes with ``X[:100]``.

    Parameters
    ----------
    defocus_u, defocus_v : float or array-like
        In Å, and positive for underfocus. By default the second equals the first.
    angle : float or array-like, default=0
        The direction of ``defocus_u``, in degrees.
    pixel_size : float or array-like
        In Å, of the images as they are fitted: after any binning.
    voltage : float or array-like, default=300
        In kV.
    spherical_aberration : float or array-like, default=2.7
        ``Cs``, in mm.
    amplitude_contrast : float or array-like, default=0.1
        From 0 to 1.
    phase_shift : float or array-like, default=0
        That of a phase plate, in degrees.
    b_factor, scale : float or array-like, default=0 and 1
        The envelope's decay, in Å², and its height.
    phase_flipped : bool or array-like, default=False
        Whether the images' signs are already corrected, which leaves the magnitude.

    Examples
    --------
    >>> from mrakit import CTF
    >>> ctf = CTF([15_000, 25_000], pixel_size=5)
    >>> ctf.evaluate((32, 32))[:, 0, [0, 4, 8]].round(2)
    array([[ 0.1 ,  0.63,  0.66],
           [ 0.1 ,  0.88, -0.73]], dtype=float32)
    """

    def __init__(
        self,
        defocus_u: Any,
        defocus_v: Any = None,
        angle: Any = 0,
        *,
        pixel_size: Any,
        voltage: Any = 300,
        spherical_aberration: Any = 2.7,
        amplitude_contrast: Any = 0.1,
        phase_shift: Any = 0,
        b_factor: Any = 0,
        scale: Any = 1,
        phase_flipped: Any = False,
    ) -> None:
        self.defocus_u = _checked("defocus_u", defocus_u)
        self.defocus_v = _checked("defocus_v", defocus_u if defocus_v is None else defocus_v)
        self.angle = _checked("angle", angle)
        self.pixel_size = _checked("pixel_size", pixel_size)
        self.voltage = _checked("voltage", voltage)
        self.spherical_aberration = _checked("spherical_aberration", spherical_aberration)
        self.amplitude_contrast = _checked("amplitude_contrast", amplitude_contrast)
        self.phase_shift = _checked("phase_shift", phase_shift)
        self.b_factor = _checked("b_factor", b_factor)
        self.scale = _checked("scale", scale)
        self.phase_flipped = _checked("phase_flipped", phase_flipped) != 0
        lengths = {name: len(values) for name, values in vars(self).items() if len(values) != 1}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The parameters of CTF must have one length; got {lengths}.")
        vars(self).update(zip(vars(self), np.broadcast_arrays(*vars(self).values()), strict=True))

    @property
    def shape(self) -> tuple[int]:
        """The number of images, by which scikit-learn knows to split a CTF with its rows."""
        return (len(self),)

    def evaluate(self, shape: tuple[int, ...]) -> Array:
        """Return the values on the grid of ``np.fft.fft2``: (n_images, height, width)."""
        if np.shape(shape) != (2,):
            raise ValueError(f"A CTF filters images, of shape (height, width); got shape {shape}.")
        y, x = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
        squares, volts = x**2 + y**2, 1e3 * self.voltage
        wavelength = 12.2643 / np.sqrt(volts * (1 + 0.978476e-6 * volts))  # With relativity.
        per_defocus = np.pi * wavelength / self.pixel_size**2
        astigmatism = per_defocus * (self.defocus_u - self.defocus_v) / 2
        # At Nyquist the sign of a frequency is open, and a real image needs an even filter.
        oblique = 2 * x * y * (np.maximum(abs(x), abs(y)) < 0.5)
        terms = [
            (per_defocus * (self.defocus_u + self.defocus_v) / 2, squares),
            (astigmatism * np.cos(np.radians(2 * self.angle)), x**2 - y**2),
            (astigmatism * np.sin(np.radians(2 * self.angle)), oblique),
            (-5e6 * self.spherical_aberration * wavelength * per_defocus**2 / np.pi, squares**2),
            (np.radians(self.phase_shift) + np.arcsin(self.amplitude_contrast), np.ones(shape)),
        ]
        factors, grids = map(np.array, zip(*terms, strict=True))
        values = np.sin(np.tensordot(factors.T, grids, 1).astype(np.float32))
        values[self.phase_flipped] = np.abs(values[self.phase_flipped])
        if self.b_factor.any():
            values *= np.exp(np.multiply.outer(-self.b_factor / self.pixel_size**2 / 4, squares))
        values *= self.scale[:, None, None]
        return values

    def __len__(self) -> int:
        return len(self.defocus_u)

    def __getitem__(self, rows: Any) -> "CTF":
        some = copy(self)
        vars(some).update({name: np.atleast_1d(each[rows]) for name, each in vars(self).items()})
        return some

    def __repr__(self) -> str:
        return f"<CTF of {len(self)} images>"


def _checked(name: str, given: Any) -> Array:
    values = check_signal(np.atleast_1d(given), f"{name} of CTF")
    if name in _POSITIVE and values.min() <= 0:
        raise ValueError(f"{name} of CTF must be positive; got {values.min()}.")
    if name == "amplitude_contrast" and not 0 <= values.min() <= values.max() <= 1:
        raise ValueError("amplitude_contrast of CTF must be from 0 to 1, such as 0.1 for 10%.")
    return values
