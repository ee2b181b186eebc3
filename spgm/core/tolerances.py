"""The levels of rounding error in double precision. Each is relative to the size that it names.

They describe floating-point arithmetic, so every method shares them. The tuning of a method is in
that method's own settings.
"""

import sys

EPS = sys.float_info.epsilon
TINY = sys.float_info.min
"""The least positive normal number. Added to a denominator, it makes 0/0 zero."""

VALUE_ROUNDING = 4 * EPS
"""The error of a value that a few operations have computed without cancellation."""
INPUT_ROUNDING = 8 * EPS
"""The difference between two inputs that were meant to be equal, but were computed separately."""
SUM_ROUNDING = 10 * EPS
"""The typical error of a sum, relative to its terms."""
PRODUCT_ROUNDING = 16 * EPS
"""A safe bound on the error of a product or an inner product, relative to its terms."""
PROJECTION_ROUNDING = 30 * EPS
"""The error of a direct projection, relative to its argument."""
ROUNDING_LEVEL = 100 * EPS
"""The error of a long computation with cancellation, relative to its largest term.

A gap, a residual or a change in f below this is said to be at rounding level.
"""

CONSISTENCY_TOL = 1e-11
"""The disagreement allowed between redundant constraints, which often come from computed data."""

PROJECTION_TOL = 2e-14
"""The distance from each set at which an iterative projection stops, relative to its result."""
STALLED_PROJECTION_TOL = 1e-12
"""The distance that it accepts once rounding in the sets' own projections has ended progress."""
PROJECTION_BACKWARD_TOL = 1e-11
"""Its result must also be the exact projection of a point this close to its argument."""
