"""PSDP over diagonal matrices, which falls apart into one scalar fit for each row."""

import numpy as np

from spgm.core.driver import Controls, Counts, Iterate, drive
from spgm.core.linalg import norm
from spgm.core.tolerances import EPS
from spgm.problems.psdp.data import Data
from spgm.result import PSDPResult


def solve_diagonal(data: Data, controls: Controls) -> PSDPResult:
    """Fit each row by least squares, and clip at the floor."""
    A, B = data.A, data.B
    if data.weights is not None:
        A, B = A * data.weights, B * data.weights
    # Rows can differ in size by any factor, and their squares must not underflow.
    units = np.abs(A).max(axis=1)
    units[units == 0] = 1
    rows = A / units[:, None]
    slopes = (B * rows.conj()).sum(axis=1) / np.maximum((np.abs(rows) ** 2).sum(axis=1), 1) / units
    x = np.maximum(slopes.real, data.floor).astype(slopes.dtype)
    if not data.symmetric:
        x += slopes - slopes.real
    residual = norm(x[:, None] * A - B)
    fun, noise = 0.5 * residual**2, 8 * EPS * data.size
    answer = Iterate(x, fun, 0.0, termination="Optimal: this is the closed form.")
    run = drive(iter([answer]), controls, Counts(nfev=1, nproj=1), np.diag)
    return PSDPResult(
        **run.fields(),
        x=np.diag(x),
        residual=residual,
        gap=min(noise * (residual + noise), fun),
        rank=int(np.count_nonzero(x)),
    )
