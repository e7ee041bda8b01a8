"""Every trick for a compiler, and nothing else. None of them changes a result."""
