"""Sets on which the unknowns may be kept, for `manifold=`."""

from jaxcg._geometry._manifolds import Grassmann, Manifold, Sphere, Stiefel

__all__ = ["Grassmann", "Manifold", "Sphere", "Stiefel"]
