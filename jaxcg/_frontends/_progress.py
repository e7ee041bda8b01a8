"""The progress bar of a solve: a tqdm bar, updated from a compiled loop or from Python."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from tqdm.auto import tqdm

# A compiled loop waits for each report to Python, so reports get rarer as the solve goes on. After
# k iterations there is one every min(1 + k / 16, 128): the count shown is then about 6% behind.
_THINNING = 16
_LONGEST_GAP = 128


class Bar:
    """The bar of one solve. The first report opens it, and the last closes it."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def is_due(self, done: Array) -> Array:
        """Whether to report after this many iterations."""
        return done % jnp.minimum(1 + done // _THINNING, _LONGEST_GAP) == 0

    def report(
        self, when: Array, done: Array, limit: Array, f: Array, norm: Array, last: bool
    ) -> None:
        """From a compiled loop, show the iteration count, f and the gradient's norm if `when`."""
        when, *figures = _slowest_lane(when, done, limit, f, norm)
        lax.cond(when, lambda: jax.debug.callback(self._show, *figures, last=last), lambda: None)

    def _show(self, done: Array, limit: Array, f: Array, norm: Array, last: Array) -> None:
        if self._bar is not None and done < self._bar.n:  # The last run was cut short.
            self.close()
        self.show(done, limit, f, norm)
        if last:
            self.close()

    def show(self, done: Any, limit: Any, f: Any, norm: Any) -> None:
        """From Python, show the iteration count out of `limit`, f and the gradient's norm."""
        if self._bar is None:
            self._bar = tqdm(total=int(limit), desc="jaxcg")
        self._bar.set_postfix_str(f"f={float(f):.6g}, |g|={float(norm):.2e}", refresh=False)
        self._bar.update(max(int(done) - self._bar.n, 0))

    def close(self) -> None:
        """Close the bar, and show it as full at the count that it reached."""
        if self._bar is not None:
            self._bar.total = self._bar.n or None
            self._bar.close()
            self._bar = None


@custom_vmap
def _slowest_lane(when: Array, done: Array, *figures: Array) -> tuple[Array, ...]:
    """The identity. Under `vmap` it picks the solve with the most iterations, for one bar."""
    return when, done, *figures


@_slowest_lane.def_vmap
def _pick_lane(
    size: int, batched: list[bool], *values: Array
) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
    lane = jnp.argmax(values[1]) if batched[1] else 0
    picked = (v[lane] if is_batched else v for v, is_batched in zip(values, batched, strict=True))
    return _slowest_lane(*picked), (False,) * len(values)
