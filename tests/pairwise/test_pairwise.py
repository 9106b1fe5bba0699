import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from mrakit._problem import open_problem
from mrakit._solvers.pairwise import angles, conic
from mrakit._solvers.pairwise.graph import PairGraph
from mrakit._solvers.pairwise.unique_games import _solve
from mrakit.datasets import make_observations


def measure(n_samples):
    X, shifts = make_observations([3.0, 1, 0, 0, 0], n_samples, noise_std=0.01, random_state=0)
    with open_problem(X) as problem:
        generator = np.random.default_rng(0)
        return PairGraph.measure(problem.rows, problem.aligner, "auto", generator), shifts


@pytest.mark.parametrize("n_samples", [2, 9, 10])
def test_a_small_graph_has_every_pair_with_the_difference_of_its_shifts(n_samples):
    graph, shifts = measure(n_samples)
    assert np.array_equal(graph.shifts, (shifts[:, None] - shifts[graph.partners]) % 5)
    linked = graph.matrix(5).toarray() != 0
    assert np.array_equal(linked | linked.T, ~np.eye(n_samples, dtype=bool))


def test_a_large_graph_has_a_fixed_number_of_pairs_for_each_row():
    graph, shifts = measure(2500)
    assert graph.shifts.shape == (2500, 64)
    assert np.array_equal(graph.shifts, (shifts[:, None] - shifts[graph.partners]) % 5)


def noisy_pairs(n_samples, share_wrong):
    generator = np.random.default_rng(0)
    truth = np.exp(2j * np.pi * generator.random(n_samples))
    wrong = np.exp(2j * np.pi * generator.random((n_samples, n_samples)))
    is_wrong = generator.random(wrong.shape) < share_wrong
    return csr_array(np.triu(np.where(is_wrong, wrong, np.outer(truth, truth.conj())), 1)), truth


@pytest.mark.parametrize("solver", [angles.spectral, angles.power, angles.sdp])
@pytest.mark.parametrize("n_samples", [40, 70])
def test_angles_are_found_though_half_the_pairs_are_wrong(solver, n_samples):
    if solver is angles.sdp:
        pytest.importorskip("cvxpy")
    pairs, truth = noisy_pairs(n_samples, share_wrong=0.5)
    assert abs(np.vdot(truth, solver(pairs))) > 0.95 * n_samples


def test_the_power_method_and_the_program_improve_on_the_eigenvector():
    pytest.importorskip("cvxpy")
    pairs, _ = noisy_pairs(25, share_wrong=1.0)
    spectral, power, sdp = (
        np.vdot(phases, pairs @ phases).real
        for phases in (angles.spectral(pairs), angles.power(pairs), angles.sdp(pairs))
    )
    assert min(power, sdp) > spectral
    assert sdp != power  # So the program was solved, not skipped.


@pytest.mark.parametrize("length", [3, 4])
def test_the_blocks_by_frequency_have_the_optimum_of_the_whole_program(length):
    cvxpy = pytest.importorskip("cvxpy")
    n_rows, pairs = 5, [*zip(*np.triu_indices(5, 1), strict=True)]
    losses = np.random.default_rng(0).random((len(pairs), length))
    whole = cvxpy.Variable((n_rows * length,) * 2, PSD=True)
    lags = (np.arange(length)[:, None] - np.arange(length)) % length

    def block(i, j):
        return whole[i * length : (i + 1) * length, j * length : (j + 1) * length]

    constraints = [whole >= 0, *(cvxpy.sum(block(*pair)) == 1 for pair in pairs)]
    constraints += [block(i, i) == np.eye(length) / length for i in range(n_rows)]
    terms = [cvxpy.multiply(loss[lags], block(*pairs[at])) for at, loss in enumerate(losses)]
    expected = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(sum(terms))), constraints).solve(cvxpy.SCS)
    assert np.sum(losses * _solve(losses, n_rows)) == pytest.approx(expected, rel=5e-3)


def test_a_solver_that_runs_out_of_steps_says_so(monkeypatch):
    pytest.importorskip("cvxpy")
    monkeypatch.setattr(conic, "_MOST_STEPS", 10)
    with pytest.warns(ConvergenceWarning, match="Lower max_samples"):
        _solve(np.random.default_rng(0).random((10, 5)), 5)


def test_ctrl_c_in_the_solver_is_a_keyboard_interrupt(monkeypatch):
    pytest.importorskip("cvxpy")
    scs = pytest.importorskip("scs")
    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status_val": scs.SIGINT}})
    with pytest.raises(KeyboardInterrupt):
        _solve(np.random.default_rng(0).random((10, 5)), 5)
