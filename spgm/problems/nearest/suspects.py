"""Signs that a matrix is not what its owner takes it for."""

import numpy as np

from spgm.core.linalg import adjoint
from spgm.protocols import Array
from spgm.result import NearestResult

# No rounding of a correlation makes it err by so much.
FAR = 0.05


class SuspectInput(UserWarning):
    """The input looks like another kind of matrix."""


def diagonal(G: Array) -> list[str]:
    """Point out a diagonal that no correlation matrix has."""
    misses = np.nan_to_num(np.abs(G.diagonal() - 1))
    if misses[i := int(misses.argmax())] <= FAR:
        return []
    percentages = np.abs(G.diagonal() / 100 - 1).max() <= FAR
    remedy = (
        "For percentages, divide by 100"
        if percentages
        else "For covariances, use nearest_covariance"
    )
    return [f"The diagonal is far from 1: G[{i}, {i}] is {G[i, i]:.6g}. {remedy}."]


def entries(result: NearestResult, correlations: bool) -> list[str]:
    """Point out the largest correlation if it is beyond ±1, and the least symmetric pair."""
    assert result.given is not None
    G, R, notes = result.given, result.standardised(result.given), []
    name = "G" if result.deviations is None else "C"
    sizes = np.nan_to_num(np.abs(R))
    roots = np.ones(len(G)) if correlations else np.sqrt(sizes.diagonal())
    skew = np.nan_to_num(
        np.abs(R - adjoint(R))
        / np.maximum(sizes + sizes.T, np.outer(roots, roots)).clip(min=1e-300)
    )
    np.fill_diagonal(sizes, 0)
    i, j = np.unravel_index(sizes.argmax(), G.shape)
    if correlations and sizes[i, j] > 1 + 1e-8:
        count = int(np.triu(np.maximum(sizes, sizes.T) > 1 + 1e-8).sum())
        others = f", as are {count - 1} more" * (count > 1)
        notes.append(f"The correlation of {name}[{i}, {j}] is {R[i, j]:.6g}, beyond +-1{others}.")
    i, j = np.unravel_index(np.triu(skew, 1).argmax(), G.shape)
    if i < j and skew[i, j] > FAR / 5:
        notes.append(
            f"The input is far from symmetric: {name}[{i}, {j}] is {G[i, j]:.6g}, but "
            f"{name}[{j}, {i}] is {G[j, i]:.6g}. Both count."
        )
    return notes
