"""Volumes and class averages from simulated projections: error beside time, and memory.

    python benchmarks/volumes.py [accuracy] [starts] [peers] [classes] [scale]
        [--molecule made|ribosome] [--seed N] [--limit SECONDS] [--only NAME]

Times are processor time on one thread. The ribosome is read from ../shared/data. RELION 3.1 and
ASPIRE are used if they are installed, and each run of RELION is stopped after --limit seconds.
"""

import argparse
import importlib.util
import logging
import resource
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stderr
from io import StringIO
from multiprocessing import get_context
from pathlib import Path

import mrcfile
import numpy as np
import starfile
from parts import parse_parts
from scipy import fft, ndimage
from simulated import DATA, projections, volume_correlation
from threadpoolctl import threadpool_limits

import mrakit
from mrakit import datasets
from mrakit.io._star import Particles

ESTIMATORS = {
    "empirical Bayes": mrakit.EmpiricalBayesAlignment,
    "EM": mrakit.ExpectationMaximization,
    "MCA": mrakit.MomentConstrainedAlignment,
    "template": mrakit.TemplateAlignment,
}
N_CLASSES = 12
#: What the transfer functions of realistic projections assume, in Å.
PIXEL, WAVELENGTH = 5.0, 0.0197


def molecule(arguments):
    """Return the volume of 32 voxels a side."""
    if arguments.molecule == "ribosome":
        return np.load(DATA / "ribosome.npz")["volume_32"].astype(float)
    return datasets.make_volume(32, random_state=arguments.seed)


def timed(function, *arguments):
    """Return a function's result and its processor time, with that of its child processes."""

    def clock():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    start = clock()
    return function(*arguments), clock() - start


def ours(name, X, filters, seed):
    """Return the volume that one of our estimators finds."""
    aligner = mrakit.ProjectionAligner(X.shape[1:], max_shift=0 if filters is None else 2)
    model = ESTIMATORS[name](aligner=aligner, random_state=seed)
    return (model.fit(X) if filters is None else model.fit(X, filters=filters)).signal_


def report(label, volume, function, *arguments):
    """Print the correlation that a function's volume has with the truth, and its time."""
    found, seconds = timed(function, *arguments)
    print(f"{label:45} {volume_correlation(found, volume):.3f} {seconds:7.1f} s", flush=True)


def chosen(names, arguments):
    """Return the names that --only lets through."""
    return [name for name in names if arguments.only in (None, name)]


def accuracy(arguments):
    """Each estimator on 3000 projections."""
    volume = molecule(arguments)
    for snr, realistic in (0.1, False), (0.03, False), (0.1, True):
        X, answer = projections(volume, snr, realistic=realistic, seed=arguments.seed)
        for name in chosen(list(ESTIMATORS)[: 2 if realistic else None], arguments):
            label = f"SNR {snr}{', realistic' * realistic}: {name}"
            report(label, volume, ours, name, X, answer.get("filters"), arguments.seed)


def starts(arguments):
    """Ten random starts at SNR 0.03."""
    volume = molecule(arguments)
    X, _ = projections(volume, 0.03, seed=arguments.seed)
    for seed in range(10):
        report(f"start {seed}", volume, ours, "empirical Bayes", X, None, seed)


def write_particles(X, filters):
    """Write particles.star and its stack, with the defocus that each filter has."""
    mrcfile.write("particles.mrcs", X.astype("f4"), voxel_size=PIXEL)
    particles = Particles.of_stack("particles.mrcs", len(X), X.shape[1], PIXEL)
    if filters is not None:
        phases = np.arcsin(filters[:, 0, 1]) - np.arcsin(0.1)
        defocus = phases * (X.shape[1] * PIXEL) ** 2 / (np.pi * WAVELENGTH)
        particles.table[["rlnDefocusU", "rlnDefocusV"]] = np.c_[defocus, defocus]
        particles.table["rlnDefocusAngle"] = 0.0
        particles.optics["rlnSphericalAberration"] = 0.001
    Path("particles.star").write_text(particles.text())


def relion(X, filters, options, limit, pattern):
    """Run relion_refine, and return the last map and the last table that it wrote."""
    common = (
        "--i particles.star --o ./run --j 1 --pool 30 --preread_images --pad 2 --random_seed 1 "
    )
    common += "--dont_combine_weights_via_disc --flatten_solvent --zero_mask --dont_check_norm "
    common += f"--oversampling 1 --particle_diameter {0.9 * PIXEL * X.shape[1]} "
    common += "--offset_range 0 " if filters is None else "--ctf --offset_range 3 --offset_step 2 "
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_particles(X, filters)
        finished = subprocess.run(
            ["relion_refine", *(common + options).split()],
            capture_output=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (limit, limit)),
        )
        if finished.returncode > 0:
            raise RuntimeError(finished.stderr.decode())
        last = max(Path().glob("run_it*_data.star")).name.removesuffix("data.star")
        print(f"RELION wrote {last}, and ended with status {finished.returncode}")
        return mrcfile.read(last + pattern), starfile.read(last + "data.star")["particles"]


def relion_volume(X, filters, limit):
    """RELION's initial model, with the sampling that its interface offers."""
    options = "--sgd --denovo_3dref --K 1 --sym C1 --healpix_order 1 --sgd_write_iter 5"
    options += " --sgd_ini_iter 25 --sgd_inbetween_iter 100 --sgd_fin_iter 25"
    return relion(X, filters, options, limit, "class001.mrc")[0].astype(float)


def aspire_volume(X):
    """ASPIRE's common lines with synchronization, and its least-squares volume."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stderr(StringIO()):
        from aspire.abinitio import CLSyncVoting
        from aspire.reconstruction import MeanEstimator
        from aspire.source import ArrayImageSource, OrientedSource

        logging.disable(logging.WARNING)
        source = ArrayImageSource(X.astype("f4"), pixel_size=PIXEL)
        oriented = OrientedSource(source, CLSyncVoting(source, max_shift=0))
        found = MeanEstimator(oriented).estimate().asnumpy()[0].astype(float)
    # Least squares has no prior, so its corners and finest detail are noise.
    is_inside = np.linalg.norm(np.indices(found.shape) - len(found) // 2, axis=0) < 0.45 * len(
        found
    )
    return ndimage.gaussian_filter(found * is_inside, 0.7)


def peers(arguments):
    """Run the other tools on the same projections at SNR 0.1."""
    volume = molecule(arguments)
    X, _ = projections(volume, 0.1, seed=arguments.seed)
    if chosen(["mrakit"], arguments):
        report("empirical Bayes", volume, ours, "empirical Bayes", X, None, arguments.seed)
    if chosen(["ASPIRE"], arguments) and importlib.util.find_spec("aspire"):
        # Its voting takes time with the cube of the images.
        report("ASPIRE, 300 of the images", volume, aspire_volume, X[:300])
    if chosen(["RELION"], arguments) and shutil.which("relion_refine"):
        report("RELION", volume, relion_volume, X, None, arguments.limit)


def closeness(averages, labels, volume):
    """Return the mean over images of their class's best correlation with any clean projection."""
    side = len(volume)
    is_inside = np.hypot(*np.indices((side, side)) - side // 2) < 0.45 * side

    def unit(images):
        values = images[..., is_inside] - images[..., is_inside].mean(axis=-1, keepdims=True)
        return (values / (np.linalg.norm(values, axis=-1, keepdims=True) + 1e-30)).astype("f4")

    views = unit(projections(volume, 1e8, 2000, seed=99)[0])
    steps = (np.indices((9, 9)).reshape(2, -1).T - 4) / 1.5
    ramps = np.array([ndimage.fourier_shift(np.ones((side, side)), step) for step in steps])
    best = []
    for average in averages:
        turned = [
            ndimage.rotate(average, a, reshape=False, mode="nearest") for a in range(0, 360, 6)
        ]
        best.append(
            max((unit(fft.ifft2(fft.fft2(t) * ramps).real) @ views.T).max() for t in turned)
        )
    return np.array(best)[labels].mean()


def classes(arguments):
    """Twelve class averages of 2000 realistic projections at SNR 0.1."""
    volume = molecule(arguments)
    X, answer = projections(volume, 0.1, 2000, realistic=True, seed=arguments.seed)

    def by_mrakit(mirror):
        aligner = mrakit.RigidAligner(X.shape[1:], max_shift=2, mirror=mirror)
        model = mrakit.AlignmentMixture(N_CLASSES, aligner=aligner, random_state=arguments.seed)
        labels = model.fit_predict(X, filters=answer["filters"])
        return model.signals_, labels

    def by_relion():
        options = f"--K {N_CLASSES} --iter 25 --tau2_fudge 2 --psi_step 12 --norm --scale"
        averages, table = relion(X, answer["filters"], options, arguments.limit, "classes.mrcs")
        return averages, table["rlnClassNumber"].to_numpy() - 1

    methods = {"mrakit": lambda: by_mrakit(False), "mirror": lambda: by_mrakit(True)}
    methods |= {"RELION": by_relion} if shutil.which("relion_refine") else {}
    for name in chosen(methods, arguments):
        found, seconds = timed(methods[name])
        print(f"{N_CLASSES} classes, {name:33} {closeness(*found, volume):.3f} {seconds:7.1f} s")


def fit_file(path):
    """Return the processor time and the peak memory, in GB, of a fit to a STAR file."""
    with threadpool_limits(1):
        X, ctf = mrakit.io.read_observations(path), mrakit.io.read_ctf(path)
        aligner = mrakit.ProjectionAligner(X.shape[1:])
        model = mrakit.EmpiricalBayesAlignment(aligner=aligner, random_state=0)
        seconds = timed(lambda: model.fit(X, filters=ctf))[1]
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return model.signal_, seconds, int(status["VmHWM"].split()[0]) / 2**20


def scale(arguments):
    """Up to 20,000 images of 64×64 with a CTF, from a file, each in a process of its own."""
    volume, rng = datasets.make_volume(64, random_state=arguments.seed), np.random.default_rng(0)
    ctf = mrakit.CTF(rng.uniform(15e3, 35e3, 20_000), pixel_size=PIXEL, spherical_aberration=0)
    X, _ = datasets.make_projections(volume, len(ctf), 0, filters=ctf, random_state=0)
    X = rng.normal(X * 0.03**0.5 / X.std())
    for n_images in 5000, 20_000:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            write_particles(X[:n_images], ctf[:n_images].evaluate(X.shape[1:]))
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                found, seconds, memory = pool.submit(fit_file, "particles.star").result()
        correlation = volume_correlation(found[::2, ::2, ::2], volume[::2, ::2, ::2])
        print(
            f"{n_images:6} images {correlation:.3f} {seconds:7.1f} s {memory:5.2f} GB", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--molecule", choices=["made", "ribosome"], default="made")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--limit", type=int, default=3600)
    parser.add_argument("--only", help="one estimator or tool")
    parts, arguments = parse_parts(parser, accuracy, starts, peers, classes, scale)
    with threadpool_limits(1):
        for part in parts:
            print(f"\n{part.__doc__}")
            part(arguments)
