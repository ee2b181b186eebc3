"""One cycle of GMRES (Saad and Schultz, 1986), for the Newton systems of the splitting iteration.

Their eigenvalues fill the disc over [0, 1], and they need only a digit or two. So three corners
are cut, which SciPy's version cannot do. Each new vector is made orthogonal to the last few only.
The residual is never computed. And the solution is moved along the residual that the recurrence
knows, which gains nearly as much as one more product. The caller checks the result anyway.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgels

from spgm.core.linalg import norm, real_view
from spgm.protocols import Array

# Easy systems need no more basis vectors than this, so the rest are allocated late.
FEW = 5
# Each vector is made orthogonal to so many before it.
WINDOW = 4
# The last step, as a multiple of the residual. Up to 2 it lengthens no error in that disc.
POLISH = 1.3


def gmres(
    apply: Callable[[Array], Array],
    target: Array,
    enough: Callable[[int, float], bool],
    products: int,
) -> Array:
    """Return an x with apply(x) ≈ target, for a real-linear ``apply`` and a target of norm one.

    ``enough`` sees the count of products and the residual, and ends the cycle early.
    """

    def shaped(vector: Array) -> Array:
        return vector.view(target.dtype).reshape(target.shape)

    basis = np.empty((FEW, real_view(target).size), target.real.dtype)
    basis[0] = real_view(target)
    H = np.zeros((products + 1, products))
    # The left null vector of H that starts with 1: the least residual is one over its norm.
    null, square = np.ones(products + 1), 1.0
    for k in range(1, products + 1):
        image, recent = real_view(apply(shaped(basis[k - 1]))), slice(max(k - WINDOW, 0), k)
        H[recent, k - 1] = overlaps = basis[recent] @ image
        image -= overlaps @ basis[recent]
        H[k, k - 1] = length = norm(image)
        if k == FEW:
            basis, first = np.empty((products + 1, image.size), basis.dtype), basis
            basis[:k] = first
        np.divide(image, length or 1.0, out=basis[k])
        if not length:
            break
        null[k] = latest = -float(null[recent] @ H[recent, k - 1]) / length
        square += latest * latest
        if enough(k, square**-0.5):
            break
    H, right = H[: k + 1, :k], np.eye(1, k + 1)[0]
    solution = dgels(H, right)[1][:k]
    weights = POLISH * (right - H @ solution)
    weights[:k] += solution
    return shaped(weights.astype(basis.dtype) @ basis[: k + 1])
