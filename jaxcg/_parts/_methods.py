"""The published methods by name, and the method that the arguments of a front end describe."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxcg._base._names import Table
from jaxcg._parts import _dense
from jaxcg._parts._directions import LBFGS, Direction, ScaledDaiYuan, ThreeTerm, TwoPairBFGS
from jaxcg._parts._handover import PairsThenMatrix
from jaxcg._parts._learned import ScaledLBFGS
from jaxcg._parts._method import Method, direction_of
from jaxcg._parts._restart import Restart
from jaxcg._parts._rules import RULES
from jaxcg._parts._searches import StrongWolfe, WeakWolfe

_POWELL, _ANGLE = Restart(powell=0.2), Restart(angle=1e-3)


def _andrei(direction: Any, **parts: Any) -> Method:
    return Method(direction, "andrei", first_step="same-length", **parts)


def _shanno_phua(search: Any, **parts: Any) -> Method:
    restart = Restart(powell=0.2, period=1)
    return Method(TwoPairBFGS("oren-spedicato"), search, restart=restart, **parts)


def _hager_zhang(direction: Any, **parts: Any) -> Method:
    return Method(direction, "hager-zhang", first_step="hager-zhang", **parts)


def _textbook(direction: Direction) -> Method:
    return Method(direction, StrongWolfe(c2=0.9), first_step="quasi-newton")


def quasi_newton(direction: Direction) -> Method:
    """The method that the default makes of such a direction."""
    return replace(_textbook(direction), first_step="cautious-newton")


METHODS: Mapping[str, Method] = Table(
    "method",
    {
        "ahybridm": _andrei("hybridm", restart=_POWELL, accelerate=True),
        "hybrid": _andrei("hybrid", restart=_POWELL),
        "amdyn": _andrei(ScaledDaiYuan("newton"), restart=_ANGLE, accelerate=True),
        "amdyc": _andrei(ScaledDaiYuan("conjugacy"), restart=_ANGLE, accelerate=True),
        "ncg": Method("ncg", "restricted-wolfe", first_step="same-length"),
        "ncg-wwp": Method("ncg", WeakWolfe(c1=0.1, c2=0.9), first_step="same-length"),
        "nk1": Method("nk1", "weak-wolfe", first_step="same-length"),
        "mhs": Method("mhs", "armijo", first_step="one"),
        "mhs+": _hager_zhang("mhs+"),
        "yao": _hager_zhang(ThreeTerm()),
        "cg-descent": _hager_zhang("hz", restart=Restart(period=6)),
        "conmin": _shanno_phua("conmin", first_step="conmin"),
        "conmin-as-printed": _shanno_phua(StrongWolfe(c2=0.9), first_step="same-length"),
        "ascalcg": _andrei(TwoPairBFGS("spectral"), restart=_POWELL, accelerate=True),
        "lbfgs": _textbook(LBFGS(memory=10)),
        "bfgs": _textbook(_dense.BFGS),
        "ssbroyden": _textbook(_dense.SSBROYDEN),
    },
)
"""The published algorithms by name. Letter case is ignored, and `-` and `_` are alike."""

CONJUGATE_GRADIENT = Method(
    "hz", StrongWolfe(), restart=Restart(period=3, quadratic=6), interpolate=True
)


def by_name(name: str) -> Method:
    """A published method, or one that has the direction which `res.method` calls so."""
    if name in METHODS:
        return METHODS[name]
    if name in RULES:
        return replace(CONJUGATE_GRADIENT, direction=name)
    if name == _dense.SCALED_BFGS.label:
        return quasi_newton(_dense.SCALED_BFGS)
    if found := re.fullmatch(r"lbfgs-(\d+)", name):
        return quasi_newton(LBFGS(int(found[1])))
    if found := re.fullmatch(r"(late-)?scaled-lbfgs-(\d+)(-then-ssbroyden)?", name):
        memory = LBFGS(int(found[2])).memory  # It refuses a number out of range.
        pairs = ScaledLBFGS(memory, is_late=bool(found[1]))
        return quasi_newton(PairsThenMatrix(pairs) if found[3] else pairs)
    if name == "custom":
        raise ValueError("'custom' stands for a rule of your own: pass that as beta= again.")
    published = (method for method in METHODS.values() if direction_of(method).label == name)
    return next(published, None) or METHODS[name]


def resolve(beta: Any = None, method: Any = None, line_search: Any = None) -> Method:
    """The method that the three arguments of a front end describe together."""
    if isinstance(beta, Method) or (
        isinstance(beta, str) and beta in METHODS and beta not in RULES
    ):
        raise ValueError(f"{beta!r} is a whole method and not a beta rule: pass it as method=.")
    if method is None:
        method = CONJUGATE_GRADIENT
    elif isinstance(method, str):
        method = by_name(method)
    elif not isinstance(method, Method):
        raise TypeError(
            f"method must be a name in jaxcg.methods.METHODS or a Method, not {method!r}. "
            "A rule of your own goes in beta=."
        )
    parts = {"direction": beta, "line_search": line_search}
    return replace(method, **{part: given for part, given in parts.items() if given is not None})
