"""The Procrustes objective."""

from numpy.typing import ArrayLike

from spgm.core import labels, validation
from spgm.core.linalg import adjoint, hermitian, inner
from spgm.protocols import Array


class ProcrustesObjective(labels.HasLabels):
    """½‖XA − B‖² for n×m matrices A and B, as a function of the n×n matrix X.

    Its gradient is (XA − B)Aᴴ, which is right over any set. With ``symmetric=True`` the function
    is ½‖herm(X)A − B‖², whose gradient is the Hermitian part of that: over symmetric matrices the
    values are the same, and spectral steps see only the curvature that matters there.
    """

    def __init__(self, A: ArrayLike, B: ArrayLike, symmetric: bool = False) -> None:
        self.A, self.B = validation.matrix("A", A), validation.matrix("B", B)
        validation.same_shape(self.A.shape, self.B.shape)
        labels.agreed({"A": A, "B": B})
        self.axes = labels.along(B, 0), labels.along(A, 0)
        self.symmetric = validation.flag("symmetric", symmetric)

    def value(self, X: Array) -> float:
        """Return ½‖XA − B‖²."""
        R = self._apply(X) - self.B
        return 0.5 * inner(R, R)

    def gradient(self, X: Array) -> Array:
        """Return the gradient at X."""
        return self.value_and_gradient(X)[1]

    def value_and_gradient(self, X: Array) -> tuple[float, Array]:
        """Return the value and the gradient, from one residual."""
        R = self._apply(X) - self.B
        return 0.5 * inner(R, R), self._apply_adjoint(R)

    def hessian_product(self, X: Array, V: Array) -> Array:
        """Return the change in the gradient along V."""
        return self._apply_adjoint(self._apply(V))

    def _apply(self, X: Array) -> Array:
        """Apply the linear map X ↦ XA, or X ↦ herm(X)A."""
        X = validation.point("X", X, (len(self.A), len(self.A)), "A")
        image: Array = (hermitian(X) if self.symmetric else X) @ self.A
        return image

    def _apply_adjoint(self, R: Array) -> Array:
        """Apply the adjoint of that map."""
        G: Array = R @ adjoint(self.A)
        return hermitian(G) if self.symmetric else G
