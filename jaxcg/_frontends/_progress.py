"""A tqdm bar that a compiled loop feeds, or Python's."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from tqdm.auto import tqdm

# A report stalls the loop, so they thin out: after k iterations, one in 1 + k / _THINNING.
_THINNING = 16
_LONGEST_GAP = 128


class Bar:
    """One bar a run, opened by the first report and closed by the last."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def is_due(self, done: Array) -> Array:
        """Whether to report after this many iterations."""
        return done % jnp.minimum(1 + done // _THINNING, _LONGEST_GAP) == 0

    def report(
        self, when: Array, done: Array, limit: Array, f: Array, norm: Array, last: bool
    ) -> None:
        """Show these figures if `when` holds."""
        when, *figures = _slowest_lane(when, done, limit, f, norm)
        lax.cond(when, lambda: jax.debug.callback(self._show, *figures, last=last), lambda: None)

    def _show(self, done: Array, limit: Array, f: Array, norm: Array, last: Array) -> None:
        self.show(done, limit, f, norm)
        if last:
            self.close()

    def show(self, done: Any, limit: Any, f: Any, norm: Any) -> None:
        """Show these figures, from Python."""
        if self._bar is None:
            self._bar = tqdm(total=int(limit), desc="jaxcg")
        self._bar.set_postfix_str(f"f={float(f):.6g}, |g|={float(norm):.2e}", refresh=False)
        self._bar.update(max(int(done) - self._bar.n, 0))

    def close(self) -> None:
        """End the bar where it stands."""
        if self._bar is not None:
            self._bar.total = self._bar.n or None
            self._bar.close()
            self._bar = None


@custom_vmap
def _slowest_lane(when: Array, done: Array, *figures: Array) -> tuple[Array, ...]:
    """The arguments; under `vmap`, those of the solve that has run longest, for a single bar."""
    return when, done, *figures


@_slowest_lane.def_vmap
def _pick_lane(
    size: int, batched: list[bool], *values: Array
) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
    lane = jnp.argmax(values[1]) if batched[1] else 0
    picked = (v[lane] if is_batched else v for v, is_batched in zip(values, batched, strict=True))
    return _slowest_lane(*picked), (False,) * len(values)
