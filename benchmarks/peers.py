"""What users would write with other libraries: align to the mean, average, and do so again."""

import numpy as np
from pystackreg import StackReg
from scipy import ndimage
from skimage.registration import phase_cross_correlation

_ROUNDS = 3


def parabolic_peaks(X: np.ndarray, n_rounds: int = 10) -> np.ndarray:
    """Iterate FFT cross-correlation with a parabola through each peak, from the first row."""
    spectra, length, each = np.fft.rfft(X), X.shape[1], np.arange(len(X))[:, None]
    template = spectra[0]
    for _ in range(n_rounds):
        scores = np.fft.irfft(spectra * template.conj(), length)
        best = scores.argmax(axis=1)
        before, peak, after = scores[each, (best[:, None] + [-1, 0, 1]) % length].T
        shifts = best + (after - before) / (2 * (2 * peak - before - after))
        turns = np.exp(2j * np.pi * shifts[:, None] * np.fft.rfftfreq(length))
        template = np.mean(spectra * turns, axis=0)
    return np.fft.irfft(template, length)


def scikit_image(frames: np.ndarray) -> np.ndarray:
    """Use ``phase_cross_correlation``, upsampled 20 times, and cubic splines."""
    mean = frames.mean(axis=0)
    for _ in range(_ROUNDS):
        total = np.zeros_like(mean)
        for frame in frames:
            shift = phase_cross_correlation(mean, frame, upsample_factor=20, normalization=None)[0]
            total += ndimage.shift(frame, shift, mode="nearest")
        mean = total / len(frames)
    return mean


def pystackreg(frames: np.ndarray) -> np.ndarray:
    """Use TurboReg's translations, once, to the mean."""
    return StackReg(StackReg.TRANSLATION).register_transform_stack(frames, reference="mean").mean(0)


def match_template(frames: np.ndarray, bound: int, n_rounds: int = 2) -> np.ndarray:
    """Return shifts by OpenCV's ``matchTemplate`` and a parabola through each peak, on one thread.

    The template is the middle of the first frame, and then that of the aligned mean. The plain mean
    is so blurred a start that two rounds leave 2.5 to 4 times the error.
    """
    import cv2

    cv2.setNumThreads(1)
    mean, shifts = frames[0], np.zeros((len(frames), 2))
    for remaining in reversed(range(n_rounds)):
        template = np.ascontiguousarray(mean[bound:-bound, bound:-bound])
        for frame, shift in zip(frames, shifts, strict=True):
            scores = cv2.matchTemplate(frame, template, cv2.TM_CCOEFF_NORMED)
            x, y = np.add(cv2.minMaxLoc(scores[1:-1, 1:-1])[3], 1)
            before, peak, after = np.c_[scores[y - 1 : y + 2, x], scores[y, x - 1 : x + 2]]
            steps = (after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12)
            shift[:] = np.add([y - bound, x - bound], steps.clip(-1, 1))
        if remaining:
            mean, edges = np.zeros_like(mean), cv2.BORDER_REPLICATE
            for frame, (down, right) in zip(frames, shifts, strict=True):
                back = np.array([[1, 0, -right], [0, 1, -down]])
                mean += cv2.warpAffine(frame, back, frame.shape[::-1], borderMode=edges)
            mean /= len(frames)
    return shifts
