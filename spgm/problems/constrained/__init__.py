"""Quadratic fits of a PSD matrix that have no specialised method, and so go to the ALM.

- `entries`: the free entries of X, which are the unknowns of the ALM.
- `quadratics`: the objectives, as functions of those unknowns.
- `feasible_set`: the constraints, and the call of the ALM.
"""
