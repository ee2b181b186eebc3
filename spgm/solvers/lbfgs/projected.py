"""The limited-memory BFGS model in scaled variables, minimised over the set."""

import math

import numpy as np
from typing_extensions import override

from spgm.core.linalg import norm
from spgm.numerics.jacobians import Face
from spgm.protocols import Array
from spgm.solvers.lbfgs.iteration import Model
from spgm.solvers.lbfgs.matrix import Linearised, Proposal, Secants
from spgm.solvers.lbfgs.scaling import Scales
from spgm.solvers.oracle import Sample
from spgm.solvers.search_paths import NOISE, Chord


class ManyPairs(Model):
    """The last ``memory`` pairs, the scales of the variables, and the face of the last proposal."""

    def __init__(self, start: Sample, tol: float, memory: int) -> None:
        super().__init__(start)
        x = self._space.flat(start.x)
        self._scales = Scales(self._space, x, self._space.flat(start.gradient), start.fun)
        self._secants = Secants(memory, self._scales.root())
        self._face: Linearised | None = None
        self._least = tol * x  # An optimum at zero has no relative error.
        self._least_size = norm(self._least * self._secants.root)

    @override
    def chord(self, point: Sample) -> Chord:
        space, secants = self._space, self._secants
        x, g = space.flat(point.x), space.flat(point.gradient)
        proposal = self._propose(x, g)
        while not space.allows(secants.weights, proposal.face.z, proposal.face.nearest):
            self._rescale()
            self._face = None
            proposal = self._propose(x, g)
        self._face, self._size = proposal.face, max(norm(x * secants.root), self._least_size)
        largest_term = secants.theta * self._size * self._size
        return Chord(point, space.shaped(proposal.point), proposal.slope, largest_term)

    @override
    def forget(self) -> bool:
        had_pairs = bool(self._secants)
        self._secants.clear()
        return had_pairs

    @override
    def _learn(self, s: Array, y: Array, bend: float, step: float) -> float:
        secants = self._secants
        s, y = s * secants.root, y / secants.root
        # The part of y across the face says nothing about the curvature where x is free to move.
        J = self._face and self._face.J
        felt = J(y) if self._space.mixed and isinstance(J, Face) else y * s.astype(bool)
        moved = length = norm(s)
        if 0 < NOISE * length * (change := norm(felt)) < bend < math.inf:
            secants.add(s, y, bend)
            if self._scales.learn(s, felt, bend):
                ratio = self._rescale()
                length, change = norm(s * ratio), norm(felt / ratio)
            # Between the curvatures of the two spectral steps, and nearer the short step's.
            least = bend / length / length
            secants.theta = least * max(change / length / least, 1.0) ** 1.5
        elif length:
            secants.theta /= self._growth(step)
        return moved

    def _propose(self, x: Array, g: Array) -> Proposal:
        """Minimise the model from the last face, or else from that of a plain step."""
        secants = self._secants
        if (
            secants
            and self._face
            and (found := secants.minimise(x, g, self._face, self._linearise))
        ):
            return found
        weights = secants.theta * secants.weights
        face = self._linearise(x - g / weights)
        if secants and (found := secants.minimise(x, g, face, self._linearise)):
            return found
        d = face.nearest - x
        return Proposal(face.nearest, float(d @ (weights * d)), face)

    def _linearise(self, z: Array) -> Linearised:
        nearest = self._space.project(z)
        return Linearised(z, nearest, self._space.derivative(z, nearest))

    def _rescale(self) -> Array:
        """Adopt the latest scales, and return the factor on each scaled variable."""
        root, before = self._scales.root(), self._secants.root
        self._secants.rescale(root)
        self._least_size = norm(self._least * root)
        return np.asarray(root / before)
