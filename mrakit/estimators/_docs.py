"""Descriptions that several estimators' docstrings share."""

from typing import TypeVar

Documented = TypeVar("Documented", bound=type)

_SECTIONS = {
    "shared_parameters": """noise_std : float, array-like or "auto", default="auto"
        The standard deviation of one sample's noise, in the units of ``X``. "auto" estimates it.
        Channels have a level each, which may be given as an array.
    aligner : Aligner or None, default=None
        The kind of shift. None means ``CircularAligner()``: circular, by whole samples.
    n_jobs : int or None, default=None
        The number of threads; -1 uses every core. It never changes the result. A back end set
        with ``joblib.parallel_config`` takes the threads' place.
    batch_size : int or "auto", default="auto"
        Rows in a batch. "auto" keeps within scikit-learn's ``working_memory``.
    verbose : bool or int, default=False
        Whether to show a progress bar on standard error.""",
    "start_parameters": """init : {"auto", "first", "random"} or array-like, default="auto"
        The start: the best that a few passes find, the first row as in the paper, a random
        point of the phase manifold, or a template, whose orientation the result keeps.
    n_init : int, default=1
        The number of starts, of which the lowest loss wins. Those after the first are random.
    random_state : int, Generator, RandomState or None, default=None
        Seeds whatever is random. The default start is not.""",
    "model_parameters": """fit_gain : bool, default=False
        Whether each row is scaled by a gain of its own. The gains are normal with mean 1, and
        their spread is learnt. A gain scales an offset too, so it implies ``fit_baseline``.
    fit_baseline : bool, default=False
        Whether each row has a constant of its own added. The baselines average zero.
    fit_phase : bool, default=False
        Whether each row has a sign of its own or, if ``X`` is complex, a phase. Complex ``X`` needs
        it. How closely they gather is learnt, and most rows end up with a positive one.
    fit_pattern : bool, default=False
        Whether every row also has a pattern that does not move, such as a stimulus artefact or
        vignetting. What the shifts cannot split from the signal goes to the signal.
    noise_model : str or tuple of str, default="white"
        "per_row" gives each row a noise level of its own, around ``noise_std``, so that noisy
        rows count for less. "colored" learns the power spectrum of noise that is correlated
        within a row. "profile" learns a variance that changes along the signal. "poisson" is for
        counts, whose rate is the signal. "spikes" rejects stray and clipped samples. A tuple
        combines them, but "poisson" only with "spikes".
    shift_prior : {"uniform", "unimodal", "drift", "learn"}, default="uniform"
        "uniform" takes all shifts to be equally likely. Under "unimodal" they gather about one
        value, with a learnt width and heavy tails, so that a wide range costs little. Under
        "drift" the rows are in time order, and each shift is near the last, but for rare jumps.
        Every method then takes its rows as one sequence. "learn" fits a
        probability to each, which needs many rows.
    missing : {"raise", "ignore"}, default="raise"
        Whether NaN is an error, or marks a sample that was not measured.""",
    "check_parameters": """check_fit : bool, default=True
        Whether to test the fit on a sample of the rows, and give a
        :class:`~mrakit.exceptions.ModelMismatchWarning` if a misfit changes the answer.""",
    "model_attributes": """gain_std_ : float or None
        The standard deviation of the gains, under ``fit_gain``.
    noise_dof_ : float or None
        Under ``noise_model="per_row"``, the degrees of freedom of the rows' noise variances,
        which are inverse chi-squared. The fewer, the more the rows differ.
    noise_spectrum_ : ndarray or None
        Under ``noise_model="colored"``, the noise's power at each coefficient of ``np.fft.rfft``
        (for images, of ``rfft2``, flattened), relative to white noise of level ``noise_std_``.
        Channels that are not constant follow one another.
    noise_profile_ : ndarray or None
        Under ``noise_model="profile"``, the noise's variance at each sample of the signal, over
        ``noise_std_ ** 2``. It is shaped like ``signal_``, or like a mixture's ``signals_``.
    count_scale_, extra_variance_ : float or None
        Under ``noise_model="poisson"``, a sample's variance is ``count_scale_ * signal_ +
        extra_variance_``: about 1 and 0 for plain counts. A camera's offset lowers the second.
    pattern_ : ndarray of shape ``X.shape[1:]`` or None
        Under ``fit_pattern``, what every row has in the same place. Its mean is zero.
    shift_prior_ : ndarray of shape (n_candidates,) or None
        The probability of each of the aligner's candidate shifts, unless they are "uniform".
    n_ignored_ : int
        The rows that carried no weight because they are all NaN, or constant. The plain model
        ignores none.""",
    "shared_attributes": """signal_ : ndarray of shape ``X.shape[1:]``
        The estimated signal.
    noise_std_ : float or ndarray
        The noise level, given or estimated. With channels, that of each: 0 if it is constant.
    manifold_ : PhaseManifold
        The signals with the mean and power spectrum that the rows imply.
    aligner_ : Aligner
        The aligner in use.
    n_features_in_ : int
        The number of samples in a row. ``feature_names_in_`` holds a DataFrame's column names.""",
    "iteration_attributes": """n_iter_ : int
        The number of iterations from the winning start.
    converged_ : bool
        Whether they ended before ``max_iter``.
    loss_curve_ : ndarray of shape ``(n_iter_,)``
        The loss after each.""",
}


def shared_docs(cls: Documented) -> Documented:
    """Fill the ``<section>`` lines of a class's docstring."""
    if cls.__doc__:
        # Python 3.13 strips a docstring's indentation.
        indent = "\n    " if "\n    ---" in cls.__doc__ else "\n"
        for name, text in _SECTIONS.items():
            cls.__doc__ = cls.__doc__.replace(f"<{name}>", text.replace("\n    ", indent))
    return cls
