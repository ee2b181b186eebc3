"""AN-FGM of Gillis and Sharma (2018): the fast gradient method on the reduced problem."""

from dataclasses import replace

import numpy as np

from spgm.core.driver import Controls
from spgm.problems.common import psdp_result, restated_history
from spgm.problems.psdp.assembly import NOT_ATTAINED, Answer, Assembler, Candidate
from spgm.problems.psdp.baselines.first_order import run_method
from spgm.problems.psdp.data import Data
from spgm.protocols import Array
from spgm.result import PSDPResult, Status

START_BLOCK_CONDITION = 100.0
"""The start is block diagonal. Its blocks have at most this condition, so each converges fast."""
START_BLOCK_STEPS = 100
"""The steps of the fast gradient method that each block gets."""


def solve_an_fgm(
    data: Data, x0: Array | None, tol: float, xtol: float | None, controls: Controls
) -> PSDPResult:
    """Minimise ½‖YΣ − C‖² over PSD Y = UᴴXU, and assemble X as `certified` does."""
    assembler = Assembler(data, tol)
    reduction = assembler.reduction
    sigma, C = reduction.rotated.sigma, reduction.rotated.C
    constant = reduction.rotated.irreducible / 2
    r, balance = len(sigma), np.outer(reduction.root, reduction.root)

    def assemble(Y: Array) -> Answer:
        values, Q = np.linalg.eigh(Y[:r, :r] * balance)
        return assembler.assemble(Candidate(values, Q, np.ones(r), 0.0))

    if not r:  # With A = 0, a trivial 1×1 problem stands in for the empty one.
        sigma, C, x0 = np.ones(1), np.zeros((1, 1)), None
    start = _block_start(sigma, C, controls) if x0 is None else reduction.reduced(x0) / balance
    controls = controls.restated(lambda Y: assemble(Y).X, lambda fun: fun + constant)
    result = run_method("fgm", np.diag(sigma), C, start, tol, xtol, controls)
    answer = assemble(result.x)
    fields = vars(result) | {"fun": answer.fun}
    fields["history"] = restated_history(result.history, lambda fun: fun + constant)
    if result.success and answer.unattained:
        fields |= {"status": Status.NOT_ATTAINED, "message": NOT_ATTAINED}
    return psdp_result(fields, answer.X, None, assembler.rank(answer))


def _block_start(sigma: Array, C: Array, controls: Controls) -> Array:
    """Solve roughly for each well-conditioned diagonal block of Y."""
    if sigma[0] <= START_BLOCK_CONDITION * sigma[-1]:
        diagonal = np.diag(np.maximum(C.diagonal().real, 0) / sigma).astype(C.dtype)
        silent = replace(controls, max_iter=START_BLOCK_STEPS, callback=None, progress=False)
        return run_method("fgm", np.diag(sigma), C, diagonal, 0.0, None, silent).x
    # Cut where the worse of the two halves is best conditioned.
    cut = 1 + int(np.argmin(np.maximum(sigma[0] / sigma[:-1], sigma[1:] / sigma[-1])))
    start = np.zeros_like(C)
    for part in (slice(None, cut), slice(cut, None)):
        start[part, part] = _block_start(sigma[part], C[part, part], controls)
    return start
