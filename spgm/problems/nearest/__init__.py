"""The nearest positive semidefinite, correlation or covariance matrix."""

from spgm.problems.nearest.solve import nearest_correlation, nearest_covariance, nearest_psd

__all__ = ["nearest_correlation", "nearest_covariance", "nearest_psd"]
