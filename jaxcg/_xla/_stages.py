"""`advance` and its parts as the drivers run them. Each is traced once for all objectives."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxcg._core import _advance, _ending
from jaxcg._core._state import State
from jaxcg._xla._kernels import fused


class Stages(NamedTuple):
    """The two parts of `advance`."""

    observe: Callable[..., State]
    conclude: Callable[..., State]


PLAIN = Stages(jax.jit(_advance.observe), jax.jit(_advance.conclude))
FUSED = Stages(fused(_advance.observe), fused(_advance.conclude))
advance = fused(_advance.advance)
decide = fused(_ending.decide)
