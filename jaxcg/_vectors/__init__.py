"""Pytrees as vectors: arithmetic, inner products and preconditioners."""
