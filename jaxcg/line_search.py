"""Line searches, to pass as `line_search=` or to put into a [`Method`][jaxcg.methods.Method].

All of them step back from NaN and inf, use slopes where differences of f are rounding noise, and
fall back on the lowest point they saw when no trial meets their conditions.
"""

from jaxcg._parts._searches import Armijo, HagerZhang, RestrictedWolfe, StrongWolfe, WeakWolfe

__all__ = ["Armijo", "HagerZhang", "RestrictedWolfe", "StrongWolfe", "WeakWolfe"]
