"""A rough count of the arithmetic in a jaxpr. It depends on shapes alone, so it repeats."""

import math
from typing import Any

from jaxcg._xla._jaxprs import inner_jaxprs

_TRIPS = 10  # Assumed for a loop of unknown length.
_IN_A_PRODUCT = 4  # Multiplications that a matrix product does in the time of one other operation.
_VIEWS = ("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose")
_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve")


def estimate(jaxpr: Any, unknown: float = 0) -> float:
    """The entries that one evaluation computes, and `unknown` for each open loop or callback."""
    return sum(_of_equation(equation, unknown) for equation in jaxpr.eqns)


def _of_equation(equation: Any, unknown: float) -> float:
    name, options = equation.primitive.name, equation.params
    shapes: list[Any] = [
        getattr(atom.aval, "shape", ()) for atom in [*equation.invars, *equation.outvars]
    ]
    if name.endswith("callback"):
        return max([unknown, *map(math.prod, shapes)])
    if inner := [estimate(jaxpr, unknown) for jaxpr in inner_jaxprs(equation)]:
        trips = {"scan": options.get("length"), "while": _TRIPS}.get(name, 1)
        return trips * (max(inner) if name == "cond" else sum(inner)) + unknown * (name == "while")
    if name == "dot_general":
        summed = math.prod(shapes[0][axis] for axis in options["dimension_numbers"][0][0])
        return max(math.prod(shapes[-1]) * summed / _IN_A_PRODUCT, *map(math.prod, shapes))
    if name == "conv_general_dilated":
        channels = shapes[1][options["dimension_numbers"].rhs_spec[0]]
        return math.prod(shapes[-1]) * math.prod(shapes[1]) / max(channels, 1) / _IN_A_PRODUCT
    if name in _FACTORISATIONS:
        return max(map(math.prod, shapes)) * shapes[0][-1] / _IN_A_PRODUCT
    return 0 if name in _VIEWS else max(map(math.prod, shapes), default=0)
