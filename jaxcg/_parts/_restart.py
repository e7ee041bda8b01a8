"""When a method gives up its direction and starts afresh."""

import math
from dataclasses import dataclass, fields

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks
from jaxcg._parts._directions import Heading
from jaxcg._vectors import _tree
from jaxcg._vectors._products import StepProducts


@dataclass(frozen=True, kw_only=True)
class Restart:
    """Tests that restart the direction; any one suffices, and each is off unless given.

    A direction that is not finite or not downhill is always replaced by −g.

    Attributes:
        powell: Restart when |g_new·g_old| ≥ powell g_new·g_new. Powell's value is 0.2.
        angle: Restart unless g·d ≤ −angle ‖g‖ ‖d‖.
        period: Restart after period × n steps without one, where n is the number of unknowns.
        quadratic: Restart when f has just been quadratic for this many steps, but was not since
            the last restart. CG is fast on a quadratic only if it starts there from −g.
    """

    powell: float | None = None
    angle: float | None = None
    period: float | None = None
    quadratic: float | None = None

    def __post_init__(self) -> None:
        for option in fields(self):
            if (value := getattr(self, option.name)) is not None:
                _checks.between(option.name, value, 0, 1 if option.name == "angle" else math.inf)
                object.__setattr__(self, option.name, float(value))

    def is_due(self, p: StepProducts, age: Array, quadratic_run: Array) -> Array:
        """The tests that look back. `age` counts the steps since the last restart."""
        due = jnp.bool_(False)
        if self.powell is not None:
            due |= jnp.abs(p.gh) >= self.powell * p.gg
        if self.period is not None:
            due |= age >= min(math.ceil(self.period * _tree.size(p.g)), jnp.iinfo(age.dtype).max)
        if self.quadratic is not None:
            due |= (quadratic_run == math.ceil(self.quadratic)) & (age > quadratic_run + 1)
        return due

    def allows(self, heading: Heading, p: StepProducts) -> Array:
        """The tests on the proposed direction."""
        allowed = (heading.slope < 0) & (heading.square > 0) & (heading.square < jnp.inf)
        if self.angle is not None:
            allowed &= heading.slope <= -self.angle * jnp.sqrt(p.gg) * jnp.sqrt(heading.square)
        return allowed
