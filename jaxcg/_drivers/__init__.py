"""The front ends. Each decides who evaluates the point that the solver names."""
