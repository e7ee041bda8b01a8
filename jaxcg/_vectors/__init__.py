"""Pytrees as vectors: arithmetic, inner products, preconditioners and bounds."""
