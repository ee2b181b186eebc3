"""A positive semidefinite matrix from any linear measurements of it."""

from spgm.problems.fit.solve import fit_psd

__all__ = ["fit_psd"]
