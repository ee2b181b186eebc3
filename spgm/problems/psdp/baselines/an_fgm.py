"""AN-FGM of Gillis and Sharma (2018): the fast gradient method on the reduced problem."""

from dataclasses import replace
from functools import partial

import numpy as np

from spgm.core.driver import Controls
from spgm.core.linalg import inner
from spgm.problems.common import Stages, psdp_result, restated_history
from spgm.problems.psdp.assembly import NOT_ATTAINED, Answer, Assembler, Candidate
from spgm.problems.psdp.baselines.first_order import run_method
from spgm.problems.psdp.data import Data
from spgm.protocols import Array
from spgm.result import PSDPResult, Result, Status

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
    controls = controls.restated(lambda Y: assemble(Y).X, lambda fun: fun + constant)
    stages = Stages()
    if x0 is None:
        Y = np.diag(np.maximum(C.diagonal().real, 0) / sigma).astype(C.dtype)
        for block in _blocks(sigma, 0, len(sigma)):
            if stages.halt is None:
                Y = stages.run(
                    partial(_solve_block, sigma, C, Y, block), controls, START_BLOCK_STEPS
                ).x
    else:
        Y = reduction.reduced(x0) / balance
    if stages.halt is None:
        Y = stages.run(partial(run_method, "fgm", np.diag(sigma), C, Y, tol, xtol), controls).x
    answer = assemble(Y)
    fields = stages.fields()
    fields["fun"] = answer.fun
    fields["history"] = restated_history(fields["history"], lambda fun: fun + constant)
    if fields["status"] is Status.CONVERGED and answer.unattained:
        fields |= {"status": Status.NOT_ATTAINED, "message": NOT_ATTAINED}
    return psdp_result(fields, answer.X, None, assembler.rank(answer))


def _blocks(sigma: Array, first: int, end: int) -> list[slice]:
    """Cut a range of the singular values into parts that are each well conditioned."""
    part = sigma[first:end]
    if part[0] <= START_BLOCK_CONDITION * part[-1]:
        return [slice(first, end)]
    # Cut where the worse of the two halves is best conditioned.
    cut = first + 1 + int(np.argmin(np.maximum(part[0] / part[:-1], part[1:] / part[-1])))
    return _blocks(sigma, first, cut) + _blocks(sigma, cut, end)


def _solve_block(sigma: Array, C: Array, Y: Array, block: slice, controls: Controls) -> Result:
    """Improve one diagonal block of Y. The points and values reported are those of the whole."""

    def whole(part: Array) -> Array:
        Z = Y.copy()
        Z[block, block] = part
        return Z

    rest = Y * sigma - C
    rest[block, block] = 0
    constant = inner(rest, rest) / 2
    controls = controls.restated(whole, lambda fun: fun + constant)
    A, B = np.diag(sigma[block]), C[block, block]
    result = run_method("fgm", A, B, Y[block, block], 0.0, None, controls)
    history = restated_history(result.history, lambda fun: fun + constant)
    return replace(result, x=whole(result.x), history=history)
