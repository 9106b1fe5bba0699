"""The one place that calls a semidefinite solver."""

import warnings
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from mrakit._extras import require
from mrakit._warning import warn

#: The solver's tolerance. Only the positions of peaks are read off its solution.
TOL = 1e-3
_MOST_STEPS = 20_000
#: SCS's status after a SIGINT.
_INTERRUPTED = -5


def solve(objective: Any, constraints: list[Any]) -> float:
    """Maximise a CVXPY expression with SCS, and return the maximum."""
    cvxpy = require("cvxpy", "semidefinite programs")
    program = cvxpy.Problem(cvxpy.Maximize(objective), constraints)
    options = {"eps_abs": TOL, "eps_rel": TOL, "max_iters": _MOST_STEPS}
    data, chain, inverse = program.get_problem_data(cvxpy.SCS, solver_opts=options)
    solution = chain.solve_via_data(program, data, solver_opts=options)
    # SCS catches Ctrl-C itself, and CVXPY would report that as a failure of the solver.
    if solution["info"]["status_val"] == _INTERRUPTED:
        raise KeyboardInterrupt
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # Ours names the way out.
        program.unpack_results(solution, chain, inverse)
    if program.status not in cvxpy.settings.SOLUTION_PRESENT:
        raise RuntimeError(f"The semidefinite solver ended with the status {program.status!r}.")
    if program.status != cvxpy.OPTIMAL:
        warn(
            f"The semidefinite solver did not converge in {_MOST_STEPS} iterations. "
            "Lower max_samples.",
            ConvergenceWarning,
        )
    return float(program.value)
