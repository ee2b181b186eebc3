"""Iterations on arrays, and the one driver that runs them."""
