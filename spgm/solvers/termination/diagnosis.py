"""The message of a run that can make no progress, at a point that fails its optimality check."""

from spgm.solvers.termination.acceptance import OptimalityCheck


def diagnose(check: OptimalityCheck) -> str:
    """Name the likeliest cause, from what the probes have shown, and a remedy."""
    if check.diverged:
        return (
            "The objective seems to be unbounded below: x has grown until rounding hides the "
            "slope. Bound x, or look for a wrong sign."
        )
    if check.cancelled:
        remedy = "Bound x, or try another start." if check.model.exact else "Give jac, or bound x."
        return (
            "x has grown along a flat valley until its terms cancel and rounding hides the "
            f"slope, so there may be no minimum this way. {remedy}"
        )
    if not check.model.exact:
        return (
            f"Finite differences locate x only to a relative error of about {check.error:.0e}: "
            "the objective is too noisy or too rough for tol. Give jac, or loosen tol."
        )
    if check.model.mismatch:
        return (
            "No step lowers the objective, and its gradient is wrong or its values are noisy: "
            "along a short step the values change by {:.3g}, but the gradient predicts {:.3g}. "
            "Run check_gradient.".format(*check.model.mismatch)
        )
    if check.levels_off:
        return (
            "The objective levels off without a minimum: it hardly depends on some entries of "
            "x any more. Bound those entries, or try another start."
        )
    return (
        "No step lowers the objective, though the gradient agrees with the values. Look for a "
        "kink, for noise, or for a valley that is too narrow for double precision; or loosen "
        f"tol. The relative error of x is {check.error:.0e} or more."
    )
