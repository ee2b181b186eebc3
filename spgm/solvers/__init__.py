"""The solvers for an objective over a set, and what they share: oracle, paths and stop rule."""
