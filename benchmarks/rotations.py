"""Rotations: the error of each estimator, error beside time against other tools, and memory.

    python benchmarks/rotations.py [accuracy] [translations] [classes] [peers] [memory] [--seed N]

Rows are made with scipy.ndimage. Times are processor time on one thread. The photographs and the
peers need scikit-image; pystackreg and ASPIRE are used if they are installed.
"""

import argparse
import importlib.util
import logging
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stderr
from io import StringIO
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from parts import parse_parts
from scipy import ndimage
from skimage import data, registration, transform
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import mrakit
from mrakit.datasets import make_particle
from mrakit.metrics import nrmse

ESTIMATORS = {
    "known angles": mrakit.OracleAverage,
    "EM": mrakit.ExpectationMaximization,
    "empirical Bayes": mrakit.EmpiricalBayesAlignment,
    "MCA": mrakit.MomentConstrainedAlignment,
    "template": mrakit.TemplateAlignment,
}
#: How often a peer aligns the rows: to the first row, and then to the last average.
ROUNDS = 3


def photograph(size, name="camera"):
    """Return a small photograph with mean 0 and standard deviation 1."""
    image = np.atleast_3d(getattr(data, name)()).mean(axis=2)
    image = transform.resize(image, (size, size), anti_aliasing=True)
    return (image - image.mean()) / image.std()


def images(size, seed):
    """Return a photograph, which fills its frame, and a particle, which does not."""
    return {"photograph": photograph(size), "particle": make_particle(size, random_state=seed)}


def copies(image, n_rows, noise_std, seed, max_shift=0):
    """Return noisy copies and their shifts."""
    generator = np.random.default_rng(seed)
    moves = generator.uniform(-max_shift, max_shift, (n_rows, 2))
    angles = generator.uniform(0, 360, n_rows)
    X = [ndimage.rotate(image, angle, reshape=False) for angle in angles]
    if max_shift:
        X = [*map(ndimage.shift, X, moves)]
    return X + noise_std * generator.standard_normal(np.shape(X)), np.c_[moves, angles]


def timed(function, *arguments):
    """Return a result and the processor time that it took."""
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def derotated(X, angles):
    """Return the mean of rows that ndimage has turned back."""
    return np.mean(
        [ndimage.rotate(x, -a, reshape=False) for x, a in zip(X, angles, strict=True)], 0
    )


def accuracy(seed):
    """Print each estimator's error on 2000 rotated copies, and its ratio to the oracle's."""
    aligner = mrakit.RigidAligner((48, 48))
    for name, image in images(48, seed).items():
        for noise_std in (1, 4):
            X, shifts = copies(image, 2000, noise_std, seed)
            by_splines = nrmse(image, derotated(X, shifts[:, 2]), aligner)
            print(f"{name}, noise {noise_std}; known angles with ndimage: {by_splines:.4f}")
            least = None
            for method, estimator in ESTIMATORS.items():
                model, seconds = timed(estimator(aligner=aligner).fit, X, shifts)
                error = nrmse(image, model.signal_, aligner)
                least = least or error
                print(f"  {method:16}{error:.4f} {error / least:5.2f}x {seconds:6.2f} s")


def translations(seed):
    """Print the errors on 300 copies that are translated too."""
    aligner = mrakit.RigidAligner((40, 40), max_shift=2)
    for name, image in images(40, seed).items():
        X, shifts = copies(image, 300, 0.5, seed, max_shift=2)
        print(f"{name}, translated")
        for method, estimator in ESTIMATORS.items():
            model, seconds = timed(estimator(aligner=aligner).fit, X, shifts)
            misses = model.estimate_shifts(X) - shifts
            turns = np.exp(1j * np.radians(misses[:, 2]))
            degrees = np.angle(turns / turns.mean(), deg=True).std()
            print(
                f"  {method:16}{nrmse(image, model.signal_, aligner):.4f} {degrees:5.2f} degrees "
                f"{np.mean(misses[:, :2] ** 2) ** 0.5:5.2f} px {seconds:6.2f} s"
            )


def classes(seed):
    """Print how well a mixture sorts 3000 copies of three images."""
    aligner, labels = mrakit.RigidAligner((48, 48)), np.arange(3).repeat(1000)
    for name, truths in {
        "photographs": [photograph(48, each) for each in ("camera", "astronaut", "coins")],
        "particles": [make_particle(48, random_state=3 * seed + each) for each in range(3)],
    }.items():
        X = np.concatenate([copies(x, 1000, 2, 3 * seed + k)[0] for k, x in enumerate(truths)])
        model, seconds = timed(mrakit.AlignmentMixture(3, aligner=aligner, random_state=0).fit, X)
        worst = max(min(nrmse(x, each, aligner) for each in model.signals_) for x in truths)
        index = adjusted_rand_score(labels, model.predict(X))
        print(f"{name}: adjusted Rand index {index:.3f}, NRMSE {worst:.3f}, {seconds:.1f} s")


def log_polar(X):
    """Correlate in log-polar coordinates. Each row is warped once, and turned once a round."""
    radius, template = X.shape[1] / 2, X[0]
    warp = {"radius": radius, "output_shape": (180, int(radius)), "scaling": "log"}
    warped = [transform.warp_polar(x, **warp) for x in X]
    for _ in range(ROUNDS):
        reference = transform.warp_polar(template, **warp)
        lags = [
            registration.phase_cross_correlation(
                reference, each, upsample_factor=10, normalization=None
            )[0][0]
            for each in warped
        ]
        turned = [transform.rotate(x, -2 * lag, order=3) for x, lag in zip(X, lags, strict=True)]
        yield (template := np.mean(turned, axis=0))


def stackreg(X):
    """Register each row with TurboReg's rigid body, which searches near zero degrees."""
    from pystackreg import StackReg

    template, rigid = X[0], StackReg(StackReg.RIGID_BODY)
    for _ in range(ROUNDS):
        yield (template := np.mean([rigid.register_transform(template, x) for x in X], axis=0))


def delayed(images, pixels):
    """Move images down and to the right by Fourier interpolation."""
    factors = np.exp(-2j * np.pi * pixels * np.fft.fftfreq(images.shape[-1]))
    return np.fft.ifft2(np.fft.fft2(images) * np.outer(factors, factors)).real


def aspire(X):
    """Align all rows as one class by ASPIRE's brute-force search over 360 angles."""
    from aspire.basis import FFBBasis2D
    from aspire.classification import BFRAverager2D
    from aspire.source import ArrayImageSource

    logging.disable(logging.WARNING)
    half = (X.shape[1] + 1) % 2 / 2  # It turns about the pixel at size // 2, and not the middle.
    X = delayed(X, half)
    basis, template, members = FFBBasis2D(X.shape[1], dtype=np.float32), X[0], np.arange(len(X) + 1)
    for _ in range(ROUNDS):
        source = ArrayImageSource(np.float32([template, *X]), pixel_size=1.0)
        with redirect_stderr(StringIO()):
            average = BFRAverager2D(basis, source).average(members, np.zeros(len(members), bool))
        yield delayed(template := average.asnumpy()[0], -half)


def peers(seed):
    """Print error beside time. A peer's line is for each of its rounds, with the time so far."""
    aligner = mrakit.RigidAligner((48, 48))
    tools = {"skimage": log_polar, "pystackreg": stackreg, "aspire": aspire}
    for name, image in images(48, seed).items():
        X = copies(image, 2000, 1, seed)[0]
        print(name)
        for method in ("template", "EM", "empirical Bayes"):
            estimator = ESTIMATORS[method](aligner=aligner)
            estimator.fit(X[:100])  # Each tool's imports and compilation are left out.
            model, seconds = timed(estimator.fit, X)
            print(f"  {method:16}{nrmse(image, model.signal_, aligner):.4f} {seconds:6.2f} s")
        for package, tool in tools.items():
            if importlib.util.find_spec(package) is None:
                continue
            with tempfile.TemporaryDirectory() as folder, chdir(folder):  # ASPIRE writes logs.
                next(tool(X[:10]))
                rounds, total = tool(X), 0
                for count in range(1, ROUNDS + 1):
                    average, seconds = timed(next, rounds)
                    error, total = nrmse(image, average, aligner), total + seconds
                    print(f"  {package:12}{count:<4}{error:.4f} {total:6.2f} s")


def fit_from_file(path, n_rows):
    """Return the signal, the seconds, the passes and the peak gigabytes of a fit from a file."""
    X = np.load(path, mmap_mode="r")[:n_rows]
    with threadpool_limits(1):
        estimator = mrakit.ExpectationMaximization(aligner=mrakit.RigidAligner(X.shape[1:]))
        model, seconds = timed(estimator.fit, X)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return model.signal_, seconds, model.n_iter_, gigabytes


def memory(seed):
    """Print the time and peak memory of EM on images of 128x128 in a file, in new processes."""
    image = make_particle(128, random_state=seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "stack.npy"
        with path.open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": (10_000, 128, 128)}
            np.lib.format.write_array_header_1_0(file, header)
            for part in range(40):
                file.write(copies(image, 250, 2, 40 * seed + part)[0].astype("<f4").tobytes())
        for n_rows in (2500, 5000, 10_000):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                signal, seconds, n_iter, peak = pool.submit(fit_from_file, path, n_rows).result()
            error = nrmse(image, signal, mrakit.RigidAligner(image.shape))
            print(f"{n_rows:6} images: {error:.4f} {seconds:6.1f} s {n_iter} steps {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parts, arguments = parse_parts(parser, accuracy, translations, classes, peers, memory)
    with threadpool_limits(1):
        for part in parts:
            part(arguments.seed)
