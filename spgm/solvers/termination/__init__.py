"""The stop rule that all solvers share: when `minimize` declares success, and why it fails.

A short step or a small gradient does not show that x is near a minimum, since both depend on the
units of the variables. So a solver's own estimate of its error only triggers an optimality check,
which probes f around x. The run is a success if that check finds that

1. the relative error of x, by the componentwise KKT residual and by a Newton step, is within tol;
2. neither the Newton model nor any probe lowers f by more than tol·|f|/10.

A run that can make no further progress is also a success if the KKT residual is small and f is at
its least, although x is not determined to tol: the minimum is then singular.

- `rule`: when to check, and whether to stop, restart or go on.
- `estimate`: the error estimate of projected-gradient steps.
- `local_model`, `newton_step`, `descent`: what the check measures.
- `acceptance`: the test itself.
- `diagnosis`: the message of a run that has stalled.
- `settings`: all the tuning.
"""
