"""What the Hessian says about a point, from products with it that a driver supplies."""
