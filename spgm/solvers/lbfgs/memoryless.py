"""Memoryless BFGS (Nocedal and Wright, 2006, section 7.2): the model of the last pair alone.

On a face of the set its steps act like conjugate gradients. With τ = sᵀy/yᵀy, its inverse is

    H = τ(I − syᵀ/sᵀy)(I − ysᵀ/sᵀy) + ssᵀ/sᵀy,

and the step goes to π(x − Hg). That costs little more than a spectral step, and far less than a
step of the full model, but it does not scale the variables.
"""

import math

from typing_extensions import override

from spgm.core.linalg import norm
from spgm.core.tolerances import TINY
from spgm.protocols import Array
from spgm.solvers.coordinates import Coordinates
from spgm.solvers.lbfgs.iteration import QuasiNewtonModel
from spgm.solvers.lbfgs.matrix import conjugate_pair
from spgm.solvers.lbfgs.settings import SETTINGS
from spgm.solvers.oracle import Evaluation
from spgm.solvers.search_paths import FeasibleDirection, natural_step


class MemorylessBFGS(QuasiNewtonModel):
    """The last pair, and the face of the last step."""

    def __init__(self, start: Evaluation, tol: float) -> None:
        super().__init__(Coordinates(start, scalable=False))
        self._tau = SETTINGS.first_step * natural_step(start)
        self._least_norm = tol * start.x_norm  # An optimum at zero has no relative error.
        self._pair: tuple[Array, Array, float] | None = None
        self._pair_on_face: tuple[Array, Array, float]

    @override
    def direction(self, point: Evaluation) -> FeasibleDirection:
        space, tau = self._space, self._tau
        x, g = space.to_vector(point.x), space.to_vector(point.gradient)
        z = x - tau * g
        if self._pair:
            s, y, sy = self._pair_on_face
            a, b = float(s.dot(g)) / sy, float(y.dot(g)) / sy
            z += tau * a * y + (tau * b - 2 * a) * s
        nearest, self._J = space.linearise(z)
        slope = float((x - nearest).dot(g + (z - nearest) / tau))
        if not slope > 0 and self.reset():  # The face has changed too much.
            return self.direction(point)
        self._x_norm = size = max(point.x_norm, self._least_norm)
        term_size = size * (point.gradient_norm + size / tau)
        return FeasibleDirection(point, space.to_array(nearest), slope, term_size)

    @override
    def reset(self) -> bool:
        had_pair, self._pair = self._pair is not None, None
        return had_pair

    @override
    def _update(self, s: Array, y: Array, sy: float, step: float) -> float:
        s_norm, last = norm(s), self._pair
        self._pair = None
        if not 0 < sy < math.inf:
            self._tau *= self._growth(step) if s_norm else 1.0
            return s_norm
        self._tau = max(s_norm / sy * s_norm, TINY)
        s, y, sy = pair = conjugate_pair(s, y, sy, *last) if last else (s, y, sy)
        s, y = self._J(s), self._J(y)
        sy_on_face, yy = float(s.dot(y)), float(y.dot(y))
        if sy_on_face > SETTINGS.min_face_curvature * sy and 0 < yy < math.inf:
            self._pair, self._pair_on_face, self._tau = pair, (s, y, sy_on_face), sy_on_face / yy
        return s_norm
