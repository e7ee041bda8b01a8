"""The names under which pickles of earlier releases look for their classes."""

import importlib
import sys
import types

from jaxcg._drivers._stepwise_cg import StoredSolver
from jaxcg._solver import _records

_MOVED = {
    "_directions": "_parts._directions",
    "_formulas": "_parts._formulas",
    "_history": "_outputs._history",
    "_linear_solve": "_derivatives._linear_solve",
    "_method": "_parts._method",
    "_minimize": "_drivers._minimize",
    "_names": "_base._names",
    "_optax": "_drivers._nonlinear_cg",
    "_pairs": "_parts._pairs",
    "_restart": "_parts._restart",
    "_result": "_outputs._result",
    "_rule": "_parts._rule",
    "_scale_by_cg": "_drivers._scale_by_cg",
    "_scipy": "_drivers._scipy",
    "_searches": "_parts._searches",
    "_status": "_solver._status",
}
_RENAMED: dict[str, dict[str, type]] = {
    "_health": {"Health": _records.Health},
    "_iteration": {"State": _records.Iteration},
    "_solver._state": {
        "Health": _records.Health,
        "Iteration": _records.Iteration,
        "Reading": _records.Reading,
        "Search": _records.Search,
        "State": StoredSolver,
    },
}


def register() -> None:
    """Let `pickle` import the old modules."""
    for old, new in _MOVED.items():
        sys.modules[f"jaxcg.{old}"] = importlib.import_module(f"jaxcg.{new}")
    for old, classes in _RENAMED.items():
        module = sys.modules[f"jaxcg.{old}"] = types.ModuleType(f"jaxcg.{old}")
        vars(module).update(classes)
