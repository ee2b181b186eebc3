"""The stop rule."""
