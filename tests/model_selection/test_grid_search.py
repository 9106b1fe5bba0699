import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mrakit import CircularAligner, ExpectationMaximization, MomentConstrainedAlignment
from mrakit.datasets import make_observations, make_signal
from mrakit.metrics import make_nrmse_scorer, nrmse
from mrakit.model_selection import noise_sweep

SIGNAL = make_signal("step", length=21)


@pytest.mark.filterwarnings("ignore:noise_std=.* exceeds")
@pytest.mark.parametrize("method", [MomentConstrainedAlignment, ExpectationMaximization])
@pytest.mark.parametrize("noise_std", [0.1, 1.0])
def test_score_alone_picks_the_true_noise_among_half_true_and_double(method, noise_std):
    X, _ = make_observations(SIGNAL, 900, noise_std, random_state=0)
    search = GridSearchCV(method(), {"noise_std": [noise_std / 2, noise_std, 2 * noise_std]}, cv=3)
    assert search.fit(X).best_params_ == {"noise_std": noise_std}


@pytest.mark.filterwarnings("ignore:.*max_shift may be too small")
def test_nrmse_scorer_picks_the_aligner_that_reaches_every_shift():
    X, _ = make_observations(SIGNAL, 900, 0.3, random_state=0)
    model = make_pipeline(
        FunctionTransformer(), MomentConstrainedAlignment(noise_std=0.3, aligner=CircularAligner())
    )
    key = "momentconstrainedalignment__aligner__max_shift"
    search = GridSearchCV(model, {key: [1, None]}, scoring=make_nrmse_scorer(SIGNAL), cv=3).fit(X)
    assert search.best_params_ == {key: None}
    assert search.score(X) == -nrmse(SIGNAL, search.best_estimator_[-1].signal_)


def test_a_sweep_measures_the_winner_of_a_search():
    search = GridSearchCV(MomentConstrainedAlignment(), {"noise_std": [0.15, 0.3]}, cv=2)
    estimators = {"search": search, "told": MomentConstrainedAlignment(noise_std=0.3)}
    table = noise_sweep(estimators, SIGNAL, 0.3, n_samples=400, n_repeats=1, random_state=0)
    assert table["nrmse"][0] == table["nrmse"][1]
