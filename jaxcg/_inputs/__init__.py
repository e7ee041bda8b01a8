"""Reading what users pass: unknowns, objectives and options."""
