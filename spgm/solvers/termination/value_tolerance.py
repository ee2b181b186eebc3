"""How far above its least value f may be at a success. Every term has the unit of f.

An error of tol in x raises f by about tol² times the energy |x|ᵀ|H||x|. Neither that nor f alone is
a safe measure: a distant origin inflates the energy, and a constant inflates f.
"""

from typing import NamedTuple

import numpy as np

from spgm.core.tolerances import EPS
from spgm.solvers.search_paths import NOISE
from spgm.solvers.termination.local_model import Neighbourhood

# At a singular minimum, rounding keeps f from showing an error in x below this.
FINEST_SINGULAR = 1e-8
# A least value of zero has no digits to get right. There f must fall to this share of the energy,
# with a gradient and with finite differences.
ZERO, ZERO_BY_DIFFERENCES = 1e-20, 1e-18
# A Newton step within so many units in the last place of x is rounding.
PLACES = 1e3
# Finite differences have a looser default tol, which must not show in a least value of zero.
TIGHTER = 1e-4


class Allowance(NamedTuple):
    """The fall in f that may be left."""

    accurate: float
    """Where x is within tol."""
    singular: float
    """Where it is not."""
    last_place: float
    """What one unit in the last place of x does to f. No probe is short enough to see that."""


def allowance(near: Neighbourhood, tol: float) -> Allowance:
    """Return the allowance at the point that ``near`` surrounds."""
    fun, energy = near.point.fun, near.extended_energy
    last_place, scale = EPS * float(np.abs(near.residual) @ near.own), min(energy, near.fall)

    def if_zero(level: float) -> float:
        return level if 0 <= fun <= 100 * level else 0.0

    coarse = max(tol, FINEST_SINGULAR) if near.exact else tol
    digits = min(coarse * abs(fun) / 10, 100 * coarse * coarse * energy)
    zero = min(ZERO if near.exact else ZERO_BY_DIFFERENCES, coarse * coarse) * scale
    rounding = min(NOISE * NOISE * energy, PLACES * last_place)
    singular = max(digits, if_zero(max(zero, rounding)), NOISE * near.leverage)
    zero = tol * tol * scale * (1.0 if near.exact else TIGHTER)
    return Allowance(max(singular, tol * abs(fun) / 10, if_zero(zero)), singular, last_place)
