"""A method as a record of parts, and the reading of names and functions as such parts."""

import functools
import inspect
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxcg._base._names import Table
from jaxcg._parts._directions import Conjugate, Direction
from jaxcg._parts._first_step import FIRST_STEPS
from jaxcg._parts._restart import Restart
from jaxcg._parts._rule import BetaFunction, Rule
from jaxcg._parts._rules import RULES
from jaxcg._parts._searches import (
    Andrei,
    Armijo,
    Conmin,
    HagerZhang,
    LineSearch,
    RestrictedWolfe,
    StrongWolfe,
    WeakWolfe,
)

LINE_SEARCHES: Table[LineSearch] = Table(
    "line search",
    {s.label: s for s in (StrongWolfe(), WeakWolfe(), RestrictedWolfe(), HagerZhang(), Armijo())}
    | {"andrei": Andrei(), "conmin": Conmin()},
    aliases=[("zoom", "strong-wolfe")],
)


@dataclass(frozen=True)
class Method:
    """A whole algorithm. Build one from parts, or vary one with `dataclasses.replace`.

    Attributes:
        direction: A beta rule, by name or as a function, or one of `jaxcg.directions`.
        line_search: A name, or one of `jaxcg.line_search`.
        first_step: The first trial of each search: `"adaptive"`, `"same-length"`,
            `"hager-zhang"`, `"conmin"`, `"quasi-newton"`, `"cautious-newton"` or `"one"`.
        restart: When to drop the direction.
        accelerate: After each search, move to the secant estimate of the line's minimum and
            evaluate there, unless that point is worse.
        interpolate: While f is quadratic along the lines, take that estimate and its gradient
            from the first trial alone, for one evaluation an iteration.

    Examples:
        >>> from jaxcg.methods import Method, Restart
        >>> mine = Method("hs+", "weak-wolfe", restart=Restart(powell=0.2), accelerate=True)
        >>> bool(jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x)), jnp.ones(3), method=mine).success)
        True
    """

    direction: str | BetaFunction | Direction
    line_search: str | LineSearch = "strong-wolfe"
    _: KW_ONLY
    first_step: str = "adaptive"
    restart: Restart = Restart()  # noqa: RUF009 (it is frozen)
    accelerate: bool = False
    interpolate: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "direction", _as_rule_or_direction(self.direction))
        object.__setattr__(self, "line_search", _as_line_search(self.line_search))
        object.__setattr__(self, "first_step", FIRST_STEPS.spelling(self.first_step))
        if not isinstance(self.restart, Restart):
            raise TypeError(f"restart must be a jaxcg.methods.Restart, not {self.restart!r}.")
        if self.accelerate and self.interpolate:
            raise ValueError("accelerate and interpolate take the same step; choose one of them.")


def direction_of(method: Method) -> Direction:
    """The method's direction, with a beta rule made into one."""
    given = method.direction
    assert not isinstance(given, str)
    return given if isinstance(given, Direction) else Conjugate(given)


def search_of(method: Method) -> LineSearch:
    """The method's line search."""
    return _as_line_search(method.line_search)


def _as_rule_or_direction(given: Any) -> BetaFunction | Direction:
    if isinstance(given, str):
        return RULES[given]
    if isinstance(given, functools.partial) and isinstance(given.func, Rule) and not given.args:
        return given.func.with_options(**given.keywords)
    if isinstance(given, Rule | Direction):
        return given
    try:
        inspect.signature(given).bind(*range(7))
    except TypeError:
        raise TypeError(
            "A beta rule is a name in jaxcg.beta.RULES or a function of "
            f"(g_new, g_old, s, y, d, f_new, f_old), not {given!r}."
        ) from None
    return given


def _as_line_search(given: Any) -> LineSearch:
    if isinstance(given, str):
        return LINE_SEARCHES[given]
    if not isinstance(given, LineSearch):
        raise TypeError(
            f"line_search must be one of {', '.join(map(repr, LINE_SEARCHES))}, or a configured "
            f"search such as jaxcg.line_search.StrongWolfe(c2=0.4), not {given!r}."
        )
    return given
