"""The functions that users call, and the loops that drive the solver for them."""
