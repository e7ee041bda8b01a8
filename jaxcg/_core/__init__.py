"""The solver: its state, `advance`, and the arithmetic and geometry that they use."""
