"""The one rule by which a trial takes the place of another. A tie goes to the simpler.

Held-out rows must be clearly likelier. If the residuals then show no misfit, the model is as good
as true, and its posterior gives the best shifts there are. A wrong model can be likelier and still
align worse, so it must also be better at predicting one part of a row from another, under a loss
that is the same for all models (as in Williams et al., 2020). Unlike a fit's agreement with itself,
that does not reward a collapse. It does reward a second signal, whatever the shifts.
"""

import numpy as np

from mrakit._typing import Array
from mrakit.estimators._search.screens import has_structure, is_pinned
from mrakit.estimators._search.trials import Trial

#: If the simpler model is true, held-out rows favour another by this much once in 3000 times
#: (Markov's inequality for the likelihood ratio; Wasserman, Ramdas and Balakrishnan, 2020).
_CLEAR_GAIN = 8.0
#: A difference must also be this many standard errors over the rows.
_CLEAR_SCORE = 2.0
#: And one in prediction this many, if the likelihood does not back it.
_CLEAR_PREDICTION = 3.0


def is_clear(gains: Array) -> bool:
    """Tell whether the rows' gains add up to more than chance gives.

    The standard error is that of the rows that lose, so a large gain in one row counts.
    """
    error = np.sqrt(2 * np.sum(np.minimum(gains, 0) ** 2))
    return bool(gains.sum() > max(_CLEAR_GAIN, _CLEAR_SCORE * error))


def judge(richer: Trial, simpler: Trial) -> tuple[bool, str]:
    """Return whether the richer of two trials is the better, and why."""
    # Counts have probabilities and all else has densities, which do not compare.
    are_alike = ("poisson" in richer.settings.noises) == ("poisson" in simpler.settings.noises)
    is_likelier = not are_alike or is_clear(richer.gains_over(simpler))
    if is_likelier and not has_structure(richer):
        return True, "held-out rows are clearly likelier, and no misfit is left"
    if not is_likelier and not has_structure(simpler):
        return False, "the richer gains nothing clear on held-out rows"
    if richer.settings.n_signals > simpler.settings.n_signals and not is_pinned(simpler):
        return False, "another signal takes up a part of any misfit, and leaves the rest"
    # The likelihood of a richer noise says nothing of its shifts, if it changes most of them.
    is_reweighed = richer.settings.noises != simpler.settings.noises
    is_backed = is_likelier and not (is_reweighed and richer.share_moved_from(simpler) > 0.5)
    gains = simpler.held_out.losses - richer.held_out.losses
    if gains.sum() > (0 if is_backed else _CLEAR_PREDICTION * np.linalg.norm(gains)):
        return True, "the richer's shifts predict the hidden parts of rows better"
    return False, "the richer's shifts predict the hidden parts of rows no better"
