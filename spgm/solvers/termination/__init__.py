"""The stop rule that all solvers share: when `minimize` declares success, and why it fails.

A short step or a small gradient depends on the units of the variables, so a solver's own `estimate`
only triggers a check (`rule`). The run is a success (`acceptance`) if

1. x is no worse than the start, and meets each linear constraint in that row's own units;
2. by a `local_model` and its `newton_step`, the relative error of x is within tol, and f is within
   tol·|f|/10 of its least;
3. no point of the `value_test`, which uses values of f alone, is lower by more than that.

A run that is stuck may pass with a larger error in x, if x is stationary and f is at its least: the
minimum is then singular. Two successes bypass the check, and say so in their message: a step within
``xtol``, and the duality gap of a convex quadratic in `spgm.solvers.newton`.
"""
