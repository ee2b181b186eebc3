"""What a few feasible probes show of f and the set around a point, in each variable's own units."""

import math
from typing import NamedTuple

import numpy as np

from spgm.core.linalg import norm
from spgm.core.tolerances import TINY
from spgm.protocols import Array
from spgm.solvers.coordinates import Coordinates
from spgm.solvers.oracle import Sample
from spgm.solvers.search_paths import NOISE

# Probes of the curvature move x by this share: rounding spoils shorter ones, and the bend of a
# valley longer ones. Finite differences have fewer digits, and need longer ones.
PROBE, PROBE_OF_DIFFERENCES = 1e-6, 1e-4
# An entry's terms count as at most so many times what they are at its own size, unless it is zero.
ENLARGED = 30.0
# The projected step that finds the face of x may move it by this share, or else it is shortened.
NEAR = 1e-3
# An x that has shrunk to this share of its largest size in every entry may be on its way to zero.
COLLAPSED = 1e-3
# Values and gradients that differ by this share of the slope along a probe contradict each other.
MISMATCH = 0.01
# A probe that ends this share of its length away from the tangent has met an edge of the set.
DEFLECTED = 0.01


class Past(NamedTuple):
    """The start of the run, and the largest size that each entry of x has had since."""

    start: Array
    start_fun: float
    reach: Array


class Probe(NamedTuple):
    """A feasible point near x, the way there, and the change in the residual."""

    point: Sample
    s: Array
    y: Array


class Neighbourhood:
    """The surroundings of one point, as real vectors. H is the Hessian there.

    Attributes
    ----------
    fall
        How much lower f is than at the start.
    own, size
        The size of each entry; and the same, but near zero a size at which f would feel it.
    response, energy
        Estimates of |H|·size and of |x|ᵀ|H||x|.
    extended_energy
        The energy plus |∇f|ᵀ|x|, and with the sizes that x has had if it has shrunk to zero.
    residual
        The gradient plus a normal of the set. It vanishes at a stationary point.
    terms, own_terms, errors
        For each entry of the residual: the size of what it sums, at either size of x; and the
        error that finite differences have left in it.
    play
        How far that error could move a free entry, by the curvature that the differences saw. The
        probes are longer than their steps, and overrate a curvature that grows fast.
    tangent
        The derivative of the projection, which keeps the directions along the face of x.
    descent
        A projected step, of a length that suits each entry.
    leverage, noise
        |normal|ᵀ|x|, by which the rounding of a projection reaches f; and the rounding error of f.
    contradiction
        The change in f along a probe, by its values and by its gradients, if the two differ.
    """

    def __init__(self, point: Sample, past: Past, tol: float) -> None:
        errors = point.oracle.gradient_errors(point)
        self.point, self.space, self.exact = point, (space := Coordinates(point)), errors is None
        self.x, self._g, self.start = map(space.flat, (point.x, point.gradient, past.start))
        self.own, self.reach = space.sizes(self.x), space.sizes(space.flat(past.reach))
        zeros = np.zeros_like(self.x)
        self.errors, play = map(space.flat, errors) if errors else (zeros, zeros)
        self.length = PROBE if self.exact else PROBE_OF_DIFFERENCES
        self.contradiction: tuple[float, float] | None = None
        self._rng = np.random.default_rng(0)
        self.fall = max(past.start_fun - point.fun, 0.0)
        self._measure(tol)
        self._find_face()
        self.play = np.where(self._above == self.x, play, 0.0)

    def random(self) -> Array:
        """Return a direction with random signs, whose entries have about their sizes."""
        spread = self._rng.random(len(self.x)) - 0.5
        return np.asarray((spread + np.copysign(0.5, spread)) * self.size)

    def extent(self, v: Array) -> float:
        """Return the largest share of its size by which v moves an entry."""
        return float(np.abs(v / self.size).max())

    def probe(self, v: Array) -> Probe | None:
        """Move along the face by v, or return None if f is not finite there."""
        z = self._above + v
        if (point := self._visit(z)) is None:
            return None
        nearest = self.space.flat(point.x)
        residual = self.space.flat(point.gradient) + (z - nearest) / self._step
        return Probe(point, nearest - self.x, residual - self.residual)

    def linear_probe(self, v: Array) -> Probe | None:
        """Return a probe whose y is linear in its s, even where v runs into an edge of the set.

        The normal jumps at an edge. Held fixed instead, it can only overrate how far f may fall.
        """
        if (probe := self.probe(v)) is None:
            return None
        point, s, allowed = probe.point, probe.s, DEFLECTED * self.extent(probe.s)
        if self.extent(s - v) > allowed and self.extent(s - self.tangent(v)) > allowed:
            return Probe(point, s, self.space.flat(point.gradient) - self._g)
        return probe

    def _visit(self, z: Array) -> Sample | None:
        if not math.isfinite(norm(z)):
            return None
        point = Sample(self.point.oracle, self.space.shaped(self.space.project(z)))
        return point if point.finite else None

    def _measure(self, tol: float) -> None:
        own, reach, slope = self.own, self.reach, self.space.sizes(self._g)
        # A kink bends as sharply as a probe is short, so these probes reach well beyond tol.
        length = max(10 * self.length, min(30 * tol, 0.3))
        self.size = own
        self.response = felt = np.maximum(self._response(length), self._response(length))
        self.energy, self.extended_energy = float(felt @ own), float((felt + slope) @ own)

        # Each entry's share of the energy has the unit of f. An entry near zero gets the size at
        # which it would have the mean share, but never more than it has had.
        natural = self.energy / max(int(np.count_nonzero(felt * own)), 1) / felt
        floor = tol * np.fmin(reach, np.sqrt(self.fall * own / felt))
        self.size = np.maximum(np.maximum(own, floor), np.fmin(reach, natural))
        if (self.size > 10 * own).any():
            self.response = np.maximum(felt, self._response(length))
        if (own <= COLLAPSED * reach).all():  # At zero, only the past gives f's terms a size.
            bends = felt / own if self.exact else self.response / self.size
            self.extended_energy += float(np.where(np.isfinite(bends), bends, 0) @ (reach * reach))
        limit = np.where(own <= tol * reach, math.inf, ENLARGED * felt)
        self.own_terms, self.terms = slope + felt, slope + np.minimum(self.response, limit)
        # An entry that has always been zero has no size. Any will do to find its face.
        self.size = np.where(self.size, self.size, self.size.max() or 1.0)

    def _response(self, length: float) -> Array:
        """Return the change in each entry of the gradient, per unit of a random relative move."""
        v = self.random()
        for step in (length, -length, length / 1000) if v.any() else ():  # f may end near x.
            if (other := self._visit(self.x + step * v)) is not None:
                y = self.space.flat(other.gradient) - self._g
                self._compare(other.fun - self.point.fun, self.space.flat(other.x) - self.x, y)
                return self.space.sizes(y) / abs(step)
        return np.zeros_like(v)

    def _compare(self, change: float, s: Array, y: Array) -> None:
        """Note where the trapezoid rule on the gradients misses the change in the values."""
        predicted, bend = float((self._g + y / 2) @ s), float(np.abs(y) @ np.abs(s))
        allowed = MISMATCH * norm(self._g * s) + bend + NOISE * abs(self.point.fun)
        if abs(change - predicted) > allowed:
            self.contradiction = change, predicted

    def _find_face(self) -> None:
        space, share = self.space, 1.0
        terms = self.response + space.sizes(self._g)
        while True:
            step = np.minimum(self.size / terms, 1 / TINY)
            for block in space.mixed:
                step[block] = norm(self.size[block]) / (norm(terms[block]) or 1.0)
            step *= share
            z = self.x - step * self._g
            nearest = space.project(z)
            if not space.allows(1 / step, z, nearest):
                continue
            normal = z - nearest
            if share < NEAR or not normal.any() or self.extent(nearest - self.x) <= NEAR:
                break
            share /= 100
        self._step, self._above, self.descent = step, self.x + normal, (nearest - self.x) / share
        self.residual, self.tangent = self._g + normal / step, space.derivative(z, nearest)
        self.leverage = float(np.abs(normal / step) @ self.own)
        self.noise = NOISE * (abs(self.point.fun) + self.leverage)
        if space.mixed:  # A constraint hands the terms of some entries on to others.
            handed = [
                np.abs(self.tangent(self.random() / self.size * self.terms)) for _ in range(2)
            ]
            self.terms = np.max([self.terms, *handed], axis=0)
