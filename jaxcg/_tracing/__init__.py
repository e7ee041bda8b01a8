"""Tracing users' functions, and deciding when a compiled program may serve again."""
