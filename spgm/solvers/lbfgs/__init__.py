"""Quasi-Newton steps."""
