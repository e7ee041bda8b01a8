"""Whole algorithms, for `method=`: the published ones by name, and the parts to build more."""

from jaxcg._parts._method import Method
from jaxcg._parts._methods import METHODS
from jaxcg._parts._restart import Restart

__all__ = ["METHODS", "Method", "Restart"]
