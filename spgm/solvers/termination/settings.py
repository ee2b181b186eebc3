"""The tuning of the stop rule. All values are relative, or are counts."""

from typing import NamedTuple

from spgm.core.tolerances import SUM_ROUNDING


class TerminationSettings(NamedTuple):
    """Where there are two values, the second is for gradients by finite differences."""

    # The solver's own estimate.
    curvature_window: int = 10
    """The least curvature along this many steps stands in for the least curvature of f."""
    required_passes: int = 5
    """It must be within tol this often in a row: a few steps across a valley miss its floor."""

    # When to check.
    max_rejections: int = 200
    """A run has stalled after this many rejected trials without progress in f or the residual."""
    max_idle: int = 15
    """It is stuck after this many iterations without progress, plus a quarter of all so far."""
    converging_error: float = 1e-3
    """A halving of the estimated error is progress only below this. Above it, that is chance."""
    restart_error: float = 1e3
    """An error of this multiple of tol shows that the solver's steps miss a way down."""
    max_failed_checks: int = 4
    """A stuck run ends after this many checks that neither pass nor find a better point."""

    # The local model.
    probe_lengths: tuple[float, float] = (1e-6, 1e-4)
    """Rounding spoils shorter probes of the curvature, and third derivatives spoil longer ones."""
    max_enlargement: float = 30.0
    """An entry's terms at its typical size count as at most this multiple of those at x."""
    max_face_step: float = 1e-3
    """The projected step that identifies the face of x is shortened to this relative length."""
    collapsed_size: float = 1e-3
    """If every entry has shrunk to this fraction of its largest size, x may converge to zero."""
    gradient_mismatch: float = 0.01
    """Values and gradients contradict each other if they differ by this fraction of the slope."""
    max_deflection: float = 0.01
    """A probe that the projection moves off the tangent by this fraction has met another face."""

    # The Newton step.
    min_directions: int = 8
    """The number of directions that a check may probe at the start of a run."""
    iterations_per_direction: int = 5
    """It may probe one more for every few iterations, which keeps its cost in proportion."""
    max_directions: int = 40
    """The limit on that number."""
    new_direction: float = 1e-7
    """A direction is probed if this fraction of it is left after conjugation."""
    new_probe: float = 1e-2
    """Its probe is used if this fraction of it is left after a second conjugation."""
    faint_curvature: float = 100.0
    """A straight probe of length h along a curved valley sees a spurious curvature of about h². A
    curvature below this multiple of that is measured again, by a longer probe."""
    longer_probe: float = 4.0
    """The factor by which that probe is longer."""
    flat_distance: float = 0.1
    """Along a direction without curvature, f is taken to go on falling for this fraction of x."""

    # The searches for a better point.
    search_factor: float = 8.0
    """The factor by which a search changes its step."""
    max_contractions: int = 6
    """The limit on how often it shortens the step."""
    max_expansions: int = 30
    """The limit on how often it lengthens it."""
    plateau_resolution: float = 0.02
    """The edge of a plateau is located to this fraction of its distance from the start."""

    # The acceptance test.
    min_tol: float = 1e-13
    """A smaller tol asks for more digits of x than rounding leaves."""
    min_backward_error: float = 1e-10
    """The same for the KKT residual of a run that is stuck."""
    min_singular_error: float = 1e-8
    """At a singular minimum, rounding keeps f from showing a smaller error in x."""
    term_margin: float = 10.0
    """Random probes may underrate the terms of an entry of the gradient by this factor."""
    difference_margin: float = 4.0
    """Anything within this multiple of the errors of finite differences may be those errors."""
    best_difference_error: float = 1e-10
    """The relative error to which finite differences locate x at their best."""
    zero_levels: tuple[float, float] = (1e-20, 1e-18)
    """A minimum of zero has no relative error, so f must fall to this fraction of its terms."""
    zero_factors: tuple[float, float] = (1.0, 1e-4)
    """If x is within tol, tol² times this will do. Finite differences have a looser default tol."""
    rounding_steps: float = 1e3
    """A step of this many units in the last place of x counts as rounding."""
    term_growth: float = 100.0
    """Terms of f that exceed those at the start by this factor have grown during the run."""
    divergence_decrease: float = 1e-13
    """If f has fallen by less than this fraction of such terms, x has run along a flat ray."""
    cancellation_levels: tuple[float, float] = (SUM_ROUNDING, 1e-10)
    """An f below this fraction of its terms is lost to cancellation."""


SETTINGS = TerminationSettings()
