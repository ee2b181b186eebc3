"""The cone of positive semidefinite matrices."""

from dataclasses import dataclass

from typing_extensions import override

from spgm.core import validation
from spgm.core.linalg import Operator, hermitian, shifted
from spgm.numerics.psd_cone import is_definite, project_psd
from spgm.protocols import Array
from spgm.sets.base import BuiltinSet


@dataclass(frozen=True)
class PSDCone(BuiltinSet):
    """The Hermitian matrices whose eigenvalues are all at least ``min_eigenvalue``.

    The projection clips the eigenvalues of the Hermitian part (Higham, 1988). With
    ``cholesky_shortcut`` it first tries a Cholesky factorisation, at about a tenth of the cost,
    and so recognises a matrix in the interior.

    Examples
    --------
    >>> PSDCone().project([[1, 2], [2, 1]]).round(12)
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """

    min_eigenvalue: float = 0.0
    cholesky_shortcut: bool = True

    def __post_init__(self) -> None:
        validation.setting(self, "min_eigenvalue", at_least=0)
        validation.flag("cholesky_shortcut", self.cholesky_shortcut)

    @override
    def _project(self, x: Array) -> Array:
        H = hermitian(validation.matrix("x", x, square=True, finite=False))
        if self.cholesky_shortcut and is_definite(H, self.min_eigenvalue):
            return H
        return project_psd(H, self.min_eigenvalue).point

    @override
    def _derivative(self, x: Array, nearest: Array) -> Operator:
        J = project_psd(shifted(hermitian(x), -self.min_eigenvalue)).jacobian()
        return lambda V: J(hermitian(V))
