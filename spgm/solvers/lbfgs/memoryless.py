"""The BFGS model of one pair, in closed form. On a flat face its steps are conjugate gradients."""

import math

from typing_extensions import override

from spgm.core.linalg import norm
from spgm.protocols import Array
from spgm.solvers.lbfgs.iteration import Model
from spgm.solvers.lbfgs.matrix import conjugated
from spgm.solvers.lbfgs.scaling import FIRST
from spgm.solvers.oracle import Sample
from spgm.solvers.search_paths import Chord, natural_step

# A pair is of use while this share of its curvature lies within the face.
WITHIN = 0.1


class OnePair(Model):
    """Costs little more than a spectral step, and saves half of them. It does not scale x."""

    def __init__(self, start: Sample, tol: float) -> None:
        super().__init__(start)
        self._step, self._least_size = FIRST * natural_step(start), tol * start.x_norm
        self._pair: tuple[Array, Array, float] | None = None
        self._along: tuple[Array, Array, float]
        """The part of the pair that lies within the face."""

    @override
    def chord(self, point: Sample) -> Chord:
        """Return the segment to the projection of the model's least point on the latest face."""
        space, step = self._space, self._step
        x, g = space.flat(point.x), space.flat(point.gradient)
        z = x - step * g
        if self._pair:
            s, y, bend = self._along
            a, b = float(s.dot(g)) / bend, float(y.dot(g)) / bend
            z += step * a * y + (step * b - 2 * a) * s
        nearest = space.project(z)
        slope = float((x - nearest).dot(g + (z - nearest) / step))
        if not slope > 0 and self.forget():  # The face has changed too much.
            return self.chord(point)
        self._J, size = space.derivative(z, nearest), max(point.x_norm, self._least_size)
        self._size = size
        return Chord(
            point, space.shaped(nearest), slope, size * (point.gradient_norm + size / step)
        )

    @override
    def forget(self) -> bool:
        had_pair, self._pair = self._pair is not None, None
        return had_pair

    @override
    def _learn(self, s: Array, y: Array, bend: float, step: float) -> float:
        length, last, self._pair = norm(s), self._pair, None
        if not 0 < bend < math.inf:
            self._step *= self._growth(step) if length else 1.0
            return length
        self._step = length / bend * length
        s, y, bend = pair = conjugated(s, y, bend, *last) if last else (s, y, bend)
        s, y = self._J(s), self._J(y)
        if (within := float(s.dot(y))) > WITHIN * bend and (square := float(y.dot(y))) > 0:
            self._pair, self._along, self._step = pair, (s, y, within), within / square
        return length
