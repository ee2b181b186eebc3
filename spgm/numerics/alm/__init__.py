"""A convex quadratic over several sets, by Newton steps; docs/engine.md describes the method."""
