"""Published first-order methods for PSDP, each composed of the package's general parts.

All take projected steps X ← π(X − t·∇f(X)) on f(X) = ½‖XA − B‖², and none has a duality gap.
"""

from collections.abc import Callable

import numpy as np

from spgm.core.driver import Controls
from spgm.core.linalg import gram, norm, shifted
from spgm.objectives.procrustes import ProcrustesObjective
from spgm.problems.common import psdp_result
from spgm.problems.psdp.baselines.partan import ParTanSolver
from spgm.problems.psdp.data import Data
from spgm.protocols import Array
from spgm.result import PSDPResult, Result
from spgm.searches import NoLineSearch, ZhangHager
from spgm.sets.psd import PSDCone
from spgm.solvers.base import FirstOrderSolver, run_solver
from spgm.solvers.fast_gradient import FastGradientSolver
from spgm.solvers.oracle import Oracle
from spgm.solvers.projected_gradient import ProjectedGradientSolver
from spgm.steps import AlternatingBB, FixedStep


def algorithm_1(A: Array, tol: float, xtol: float | None, gamma: float = 0.85) -> FirstOrderSolver:
    """Return Oviedo's Algorithm 1 with his constants."""
    # His bounds on the step suit data near unit size; for other data they only ever widen.
    natural = 1 / (norm(A) or 1.0) ** 2
    bounds = (1e-20 * min(natural, 1.0), min(1e20 * max(natural, 1.0), 1e300))
    return ProjectedGradientSolver(
        AlternatingBB(initial=1e-3, bounds=bounds),
        ZhangHager(gamma=gamma, sigma=1e-4, shrink=0.2),
        tol=tol,
        xtol=xtol,
    )


def gradient_method(A: Array, tol: float, xtol: float | None) -> FirstOrderSolver:
    """Return the projected-gradient method with the fixed step 1/σ₁²."""
    step = FixedStep(1 / _curvatures(A)[0])
    return ProjectedGradientSolver(step, NoLineSearch(), tol=tol, xtol=xtol)


def fast_gradient_method(A: Array, tol: float, xtol: float | None) -> FirstOrderSolver:
    """Return the FGM of Gillis and Sharma: the step 1/σ₁², q = σₙ²/σ₁², and no restart."""
    return FastGradientSolver(*_curvatures(A), restart=False, tol=tol, xtol=xtol)


def parallel_tangents(A: Array, tol: float, xtol: float | None) -> FirstOrderSolver:
    """Return ParTan with the gradient step 1/σ₁²."""
    return ParTanSolver(_curvatures(A)[0], tol=tol, xtol=xtol)


def _curvatures(A: Array) -> tuple[float, float]:
    """Return σ₁² and σₙ², which bound the curvature of ½‖XA − B‖²; any bound serves A = 0."""
    squares = np.linalg.eigvalsh(gram(A))
    least = max(float(squares[0]), 0.0) if A.shape[1] >= len(A) else 0.0
    return float(squares[-1]) or 1.0, least


METHODS: dict[str, Callable[[Array, float, float | None], FirstOrderSolver]] = {
    "spg": algorithm_1,
    "grad": gradient_method,
    "fgm": fast_gradient_method,
    "partan": parallel_tangents,
}


def run_method(
    method: str, A: Array, B: Array, x0: Array, tol: float, xtol: float | None, controls: Controls
) -> Result:
    """Minimise ½‖XA − B‖² over the cone by one of `METHODS`."""
    oracle = Oracle(ProcrustesObjective(A, B, symmetric=True), PSDCone())
    return run_solver(METHODS[method](A, tol, xtol), oracle, x0, controls)


def solve_first_order(
    method: str, data: Data, x0: Array | None, tol: float, xtol: float | None, controls: Controls
) -> PSDPResult:
    """Run a method on the unreduced problem, for the unknown X − floor·I."""
    A, B = data.A, data.B_above_floor()
    start = np.zeros((len(A), len(A)), np.result_type(A, B)) if x0 is None else x0
    controls = controls.restated(lambda X: shifted(X, data.floor))
    result = run_method(method, A, B, start, tol, xtol, controls)
    rank = int(np.linalg.matrix_rank(result.x, hermitian=True))
    return psdp_result(vars(result), shifted(result.x, data.floor), None, rank)
