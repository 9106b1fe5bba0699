"""Save a model of each kind, with what it gives, as files that every later release must read.

Run it after adding an estimator, an aligner or an option: it adds the cases that have no file yet,
and never touches one that has.

    python tests/io/make_saved_models.py
"""

from pathlib import Path

import numpy as np

import mrakit
from mrakit.datasets import make_observations, make_projections, make_volume
from mrakit.io import save_model

FOLDER = Path(__file__).parent / "version_1"
SIGNAL = np.array([0, 0, 0.5, 1, 4, 2.5, 1.5, 0, -1, 0, 0, 0])
OTHER_SIGNAL = np.array([0, 0, 0, 3, 3, 0, 0, -2, 0, 2, 0, 0.0])
METHODS = (
    *("transform", "estimate_shifts", "score", "shift_proba", "predict_proba", "bic"),
    *("estimate_gains", "estimate_baselines", "estimate_noise_stds"),
)


def models():
    bayes, em = mrakit.EmpiricalBayesAlignment, mrakit.ExpectationMaximization
    mca, window = mrakit.MomentConstrainedAlignment, mrakit.WindowAligner
    return {
        "auto": mrakit.AutoAlignment(),
        "bayes": bayes(),
        "bayes_gain_baseline": bayes(fit_gain=True, fit_baseline=True),
        "bispectrum": mrakit.BispectrumInversion(),
        "em": em(noise_std=0.3, init=SIGNAL),
        "em_bounded_prior": em(aligner=mrakit.CircularAligner(max_shift=3), shift_prior="learn"),
        "em_channels_complex": em(fit_phase=True, noise_model="spikes"),
        "em_colored": em(noise_model="colored"),
        "em_gaps_per_row": em(missing="ignore", noise_model="per_row"),
        "em_subsample": em(aligner=mrakit.SubsampleAligner()),
        "em_window_baseline": em(aligner=window(3), fit_baseline=True),
        "mca": mca(random_state=np.random.default_rng(0)).set_output(transform="pandas"),
        "mca_image": mca(aligner=mrakit.ImageAligner((3, 4))),
        "mca_projection": mca(aligner=mrakit.ProjectionAligner((12, 12)), random_state=0),
        "mixture": mrakit.AlignmentMixture(2, fit_gain=True, random_state=0),
        "oracle": mrakit.OracleAverage(),
        "semidefinite": mrakit.SemidefiniteAlignment(max_samples=5),
        "synchronization": mrakit.AngularSynchronization(),
        "template_window": mrakit.TemplateAlignment(aligner=window(3)),
        "bayes_warp": mrakit.EmpiricalBayesAlignment(
            aligner=mrakit.WarpAligner(3, "affine"), check_fit=False
        ),
    }


def draw(model, n_samples, seed):
    """Return rows and shifts that suit a model."""
    generator = np.random.default_rng(seed)
    X, shifts = make_observations(SIGNAL, n_samples, 0.0, random_state=seed)
    if hasattr(model, "n_components"):
        X[::3] = OTHER_SIGNAL
    aligner = getattr(model, "aligner", None)
    if isinstance(aligner, mrakit.ProjectionAligner):
        X, shifts = make_projections(
            make_volume(12, random_state=0), n_samples, 0, random_state=seed
        )
    elif isinstance(aligner, mrakit.ImageAligner):
        shifts = generator.integers(4, size=(n_samples, 2))
        X = np.array([np.roll(SIGNAL.reshape(3, 4), shift, (0, 1)).ravel() for shift in shifts])
    elif getattr(aligner, "max_shift", None):
        shifts = generator.integers(-2, 3, size=n_samples)
        X = np.array([np.roll(SIGNAL, shift) for shift in shifts])
    if getattr(model, "fit_gain", False):
        X *= generator.uniform(0.7, 1.3, (n_samples, 1))
    if getattr(model, "fit_baseline", False):
        X += generator.standard_normal((n_samples, 1))
    if getattr(model, "missing", None) == "ignore":
        X[generator.random(X.shape) < 0.1] = np.nan
    if getattr(model, "fit_phase", False) is True:
        X = X[:, None] * [[1], [-2j]] * np.exp(1j * generator.standard_normal((n_samples, 1, 1)))
        X += 0.3j * generator.standard_normal(X.shape)
    return X + 0.3 * generator.standard_normal(X.shape), shifts


def main():
    for name, model in models().items():
        if (FOLDER / f"{name}.model.npz").exists():
            continue
        model.fit(*draw(model, 90, seed=0))
        X, _ = draw(model, 8, seed=1)
        save_model(model, FOLDER / f"{name}.model.npz")
        values = {each: getattr(model, each)(X) for each in METHODS if hasattr(model, each)}
        values |= {
            attribute: value
            for attribute, value in vars(model).items()
            if attribute.endswith("_") and np.asarray(value).dtype.kind in "biufc"
        }
        if hasattr(model, "partial_fit"):
            values["partial_fit"] = model.partial_fit(X).signal_
        np.savez_compressed(FOLDER / f"{name}.values.npz", X=X, **values)
        print(f"added {name}")


if __name__ == "__main__":
    main()
