"""Where x may be: all of space, a box, or a manifold, behind one interface."""
