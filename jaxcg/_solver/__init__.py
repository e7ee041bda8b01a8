"""The solver as a state and a function that advances it. It never calls the objective."""
