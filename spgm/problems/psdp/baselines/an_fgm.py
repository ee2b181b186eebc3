"""AN-FGM of Gillis and Sharma (2018): the fast gradient method on the reduced problem."""

import math
from dataclasses import replace

import numpy as np

from spgm.core.driver import Controls
from spgm.objectives.procrustes import ProcrustesObjective
from spgm.problems.psdp.assembly import NOT_ATTAINED, Answer, Assembler, Candidate
from spgm.problems.psdp.baselines.first_order import fast_gradient_method
from spgm.problems.psdp.data import Data
from spgm.protocols import Array
from spgm.result import PSDPResult, Result, Status
from spgm.sets.psd import PSDCone
from spgm.solvers.base import run_solver
from spgm.solvers.oracle import Oracle

# The start is block diagonal, with blocks of at most this condition that get so many steps each.
BLOCK_CONDITION, BLOCK_STEPS = 100.0, 100


def solve_an_fgm(
    data: Data, x0: Array | None, tol: float, xtol: float | None, controls: Controls
) -> PSDPResult:
    """Minimise ½‖YΣ − C‖² over PSD Y = UᴴXU, and assemble X as the fast path does."""
    assembler = Assembler(data, tol)
    reduction = assembler.reduction
    _, sigma, C, _, unreached, _ = reduction.rotated
    r, balance = len(sigma), np.outer(reduction.root, reduction.root)

    def assemble(Y: Array) -> Answer:
        values, Q = np.linalg.eigh(Y[:r, :r] * balance)
        return assembler.assemble(Candidate(values, Q, np.ones(r), 0.0))

    if not r:  # With A = 0, an idle 1×1 problem stands in for the empty one.
        sigma, C, x0 = np.ones(1), np.zeros((1, 1)), None
    start = _block_start(sigma, C, controls) if x0 is None else reduction.reduced(x0) / balance
    watched = controls.restated(lambda Y: assemble(Y).X, lambda fun: fun + unreached / 2)
    result = _fgm(sigma, C, start, tol, xtol, watched)
    answer = assemble(result.x)
    history = replace(result.history, fun=result.history.fun + unreached / 2)
    result = replace(result, x=answer.X, fun=answer.fun, history=history)
    if result.success and answer.unattained:
        result = replace(result, status=Status.NOT_ATTAINED, message=NOT_ATTAINED)
    return PSDPResult(
        **vars(result), residual=math.sqrt(2 * answer.fun), gap=None, rank=assembler.rank(answer)
    )


def _fgm(
    sigma: Array, C: Array, start: Array, tol: float, xtol: float | None, controls: Controls
) -> Result:
    oracle = Oracle(ProcrustesObjective(np.diag(sigma), C, symmetric=True), PSDCone())
    return run_solver(fast_gradient_method(np.diag(sigma), tol, xtol), oracle, start, controls)


def _block_start(sigma: Array, C: Array, controls: Controls) -> Array:
    if sigma[0] <= BLOCK_CONDITION * sigma[-1]:
        diagonal = np.diag(np.maximum(C.diagonal().real, 0) / sigma).astype(C.dtype)
        unwatched = replace(controls, max_iter=BLOCK_STEPS, callback=None, progress=False)
        return _fgm(sigma, C, diagonal, 0.0, None, unwatched).x
    # Cut where the worse of the two halves is best conditioned.
    cut = 1 + int(np.argmin(np.maximum(sigma[0] / sigma[:-1], sigma[1:] / sigma[-1])))
    start = np.zeros_like(C)
    for part in (slice(None, cut), slice(cut, None)):
        start[part, part] = _block_start(sigma[part], C[part, part], controls)
    return start
