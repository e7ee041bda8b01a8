"""The formulas for β, in the notation of `Products`. Each multiplies d: d_new = −g + β d.

A formula is NaN where it does not exist; whoever calls it turns that into a restart.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg import _validation
from jaxcg._core import _vectors
from jaxcg._core._products import Products, finite_or, over
from jaxcg._core._vectors import Tree
from jaxcg._validation import Table

__all__ = ["RULES", "Rule"]


def fr(p: Products) -> Array:
    """g·g / h·h. Fletcher and Reeves (1964)."""
    return over(p.gg, p.hh)


def prp(p: Products) -> Array:
    """g·y / h·h. Polak and Ribière (1969), Polyak (1969)."""
    return over(p.gy, p.hh)


def prp_plus(p: Products) -> Array:
    """max(PRP, 0). Gilbert and Nocedal (1992)."""
    return jnp.maximum(prp(p), 0)


def hs(p: Products) -> Array:
    """g·y / d·y. Hestenes and Stiefel (1952)."""
    return over(p.gy, p.dy)


def hs_plus(p: Products) -> Array:
    """max(HS, 0). Gilbert and Nocedal (1992)."""
    return jnp.maximum(hs(p), 0)


def dy(p: Products) -> Array:
    """g·g / d·y. Descends under the weak Wolfe conditions. Dai and Yuan (1999)."""
    return over(p.gg, p.dy)


def cd(p: Products) -> Array:
    """g·g / (−h·d). Fletcher's conjugate descent, also named after Dixon."""
    return over(p.gg, -p.hd)


def ls(p: Products) -> Array:
    """g·y / (−h·d). Liu and Storey (1991)."""
    return over(p.gy, -p.hd)


def hdy(p: Products, sigma: float = 0.9) -> Array:
    """max(−c DY, min(HS, DY)) with c = (1 − sigma)/(1 + sigma). Dai and Yuan (2001)."""
    return jnp.maximum(-(1 - sigma) / (1 + sigma) * dy(p), jnp.minimum(hs(p), dy(p)))


def hdyz(p: Products) -> Array:
    """max(0, min(HS, DY)). Descends under the weak Wolfe conditions. Dai and Yuan (2001)."""
    return jnp.maximum(0, jnp.minimum(hs(p), dy(p)))


def gn(p: Products) -> Array:
    """max(−FR, min(PRP, FR)). Gilbert and Nocedal (1992)."""
    return jnp.maximum(-fr(p), jnp.minimum(prp(p), fr(p)))


def hus(p: Products) -> Array:
    """max(0, min(PRP, FR)). Hu and Storey (1991)."""
    return jnp.maximum(0, jnp.minimum(prp(p), fr(p)))


def tas(p: Products) -> Array:
    """PRP if 0 ≤ PRP ≤ FR, else FR. Touati-Ahmed and Storey (1990)."""
    return jnp.where((prp(p) >= 0) & (prp(p) <= fr(p)), prp(p), fr(p))


def ls_cd(p: Products) -> Array:
    """max(0, min(LS, CD))."""
    return jnp.maximum(0, jnp.minimum(ls(p), cd(p)))


def dl(p: Products, t: float = 0.1) -> Array:
    """HS − t (g·s)/(d·y). Dai and Liao (2001)."""
    return hs(p) - t * over(p.sg, p.dy)


def dl_plus(p: Products, t: float = 0.1) -> Array:
    """max(HS, 0) − t (g·s)/(d·y). Dai and Liao (2001)."""
    return hs_plus(p) - t * over(p.sg, p.dy)


def _descending_hs(gy: Array, dy: Array, yy: Array, gd: Array) -> Array:
    # Two quotients, because (d·y)² overflows long before d·y does.
    return over(gy, dy) - 2 * over(yy, dy) * over(gd, dy)


def untruncated_hz(p: Products) -> Array:
    """N(y) = g·y/(d·y) − 2 (y·y)(g·d)/(d·y)², which gives g·d_new ≤ −(7/8) g·g."""
    return _descending_hs(p.gy, p.dy, p.yy, p.gd)


def _hz_floor(p: Products, eta: float) -> Array:
    return -1 / (jnp.sqrt(p.dd) * jnp.minimum(eta, jnp.sqrt(p.hh)))


def hz(p: Products, eta: float = 0.01) -> Array:
    """max(N(y), −1/(‖d‖ min(eta, ‖h‖))). Descends whatever the step. Hager and Zhang (2005)."""
    return jnp.maximum(untruncated_hz(p), _hz_floor(p, eta))


def ncg(p: Products, eta: float = 0.01) -> Array:
    """`hz` with y* = y + η s/(s·s) for y. Descends whatever the step. Hong, Mo and Wei."""
    c = over(p.eta, p.ss)
    yy = p.yy + c * (2 * p.sy + p.eta)
    beta = _descending_hs(p.gy + c * p.sg, p.dy + c * p.sd, yy, p.gd)
    return jnp.maximum(beta, _hz_floor(p, eta))


def dk(p: Products, tau: float | None = None) -> Array:
    """HS − (tau + y·y/(s·y) − s·y/(s·s)) (g·s)/(d·y); tau is s·y/(s·s) unless given.

    Dai and Kou (2013).
    """
    excess = 0 if tau is None else tau - over(p.sy, p.ss)
    return hs(p) - (excess + over(p.yy, p.sy)) * over(p.sg, p.dy)


def dk_plus(p: Products, tau: float | None = None, eta: float = 0.5) -> Array:
    """max(DK, eta (g·d)/(d·d)). Dai and Kou (2013)."""
    return jnp.maximum(dk(p, tau), eta * over(p.gd, p.dd))


def _blend(first: Array, second: Array, theta: Array) -> Array:
    """(1 − θ) first + θ second, with θ clipped to [0, 1], and 0 if it does not exist."""
    theta = jnp.clip(finite_or(theta, 0), 0, 1)
    return (1 - theta) * first + theta * second


def hybrid(p: Products) -> Array:
    """HS and DY blended towards the Newton direction by the secant condition. Andrei's HYBRID."""
    return _blend(hs(p), dy(p), over(-p.sg, p.gh))


def hybridm(p: Products, delta: float = 1.0) -> Array:
    """HS and DY blended by the modified secant condition. Andrei's AHYBRIDM, (2.10)."""
    shift = delta * p.eta
    numerator = (over(shift, p.ss) - 1) * p.sg - shift * over(p.gy, p.sy)
    return _blend(hs(p), dy(p), over(numerator, p.gh * (1 + over(shift, p.sy))))


def hybridm_plus(p: Products, delta: float = 1.0) -> Array:
    """The variant of `hybridm` whose convergence is proved. Andrei's AHYBRIDM, (3.17)."""
    shift = delta * p.eta
    z = p.sy + shift
    return p.step * (jnp.maximum(over(p.gy, z), 0) - (1 - over(shift, p.ss)) * over(p.sg, z))


def _prp_towards_dy(p: Products, wanted: Array | float, as_printed: bool) -> Array:
    """The blend of PRP and DY for which y·d_new is `wanted`."""
    curvature, length = (p.sy, p.step) if as_printed else (p.dy, 1)
    first, second = prp(p), over(p.gg, curvature)
    theta = over(over(p.gy + wanted, curvature) - first, second - first)
    return length * _blend(first, second, theta)


def ccomb(p: Products, as_printed: bool = False) -> Array:
    """PRP and DY blended so that y·d_new = 0. `as_printed` multiplies s, as Andrei does."""
    return _prp_towards_dy(p, 0, as_printed)


def ndomb(p: Products, as_printed: bool = False) -> Array:
    """PRP and DY blended so that y·d_new = −s·g. `as_printed` multiplies s, as Andrei does."""
    return _prp_towards_dy(p, -p.sg, as_printed)


def nk1(p: Products, as_printed: bool = False) -> Array:
    """LS and CD blended so that y·d_new = 0. `as_printed` multiplies s, as Abbo and Hameed do."""
    curvature, length = (p.sy, p.step) if as_printed else (p.dy, 1)
    gamma = over(over(p.hd, curvature) * p.gy + p.gg, p.gh)
    gamma = jnp.where((gamma >= 0) & (gamma <= 1), gamma, 1)
    return length * (gamma * ls(p) + (1 - gamma) * cd(p))


def mhs(p: Products) -> Array:
    """N(y) − (g·d)/(d·d). Descends whatever the step. Chen, Zhang, Ye and Chen, (2.7)."""
    return untruncated_hz(p) - over(p.gd, p.dd)


def mhs_plus(p: Products, eta: float = 0.7) -> Array:
    """max(MHS, eta (g·d)/(d·d)). Chen, Zhang, Ye and Chen, (3.13)."""
    return jnp.maximum(mhs(p), eta * over(p.gd, p.dd))


def mhs_lsq(p: Products, eta: float = 0.7) -> Array:
    """`mhs+` with the sign that solves the least-squares problem from which it is derived."""
    return jnp.maximum(untruncated_hz(p) + over(p.gd, p.dd), eta * over(p.gd, p.dd))


BetaFunction = Callable[[Tree, Tree, Tree, Tree, Tree, Array, Array], ArrayLike]


@dataclass(frozen=True, repr=False)
class Rule:
    """A built-in formula for β in d_new = −g_new + β d. Its constants are keyword options.

    Examples:
        >>> g_new, g_old, d = jnp.array([1.0, 2.0]), jnp.array([2.0, 0.0]), jnp.array([-2.0, 0.0])
        >>> arguments = g_new, g_old, 0.5 * d, g_new - g_old, d, 1.0, 2.5
        >>> float(jaxcg.beta.RULES["dl"](*arguments, t=1.0))
        2.0
    """

    name: str
    _formula: Callable[..., Array]
    _options: tuple[tuple[str, Any], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "__doc__", self._formula.__doc__)

    def __call__(
        self,
        g_new: Tree,
        g_old: Tree,
        s: Tree,
        y: Tree,
        d: Tree,
        f_new: ArrayLike,
        f_old: ArrayLike,
        **options: Any,
    ) -> Array:
        """β, which is always finite: 0, a restart, where a denominator vanishes."""
        vectors = jax.tree.map(_inexact, (g_new, g_old, s, y, d))
        values = (jnp.asarray(f).astype(_vectors.real_dtype(vectors)) for f in (f_new, f_old))
        return finite_or(self.with_options(**options).of(Products(*vectors, *values)), 0)

    def with_options(self, **options: Any) -> "Rule":
        """The same rule with other constants, to pass as `beta=`.

        Examples:
            >>> jaxcg.beta.RULES["dl"].with_options(t=0.5)
            Rule('dl', t=0.5)
        """
        _, *known = inspect.signature(self._formula).parameters
        for option, value in options.items():
            if option not in known:
                offer = f"its options are {', '.join(known)}" if known else "it has none"
                raise TypeError(f"The rule {self.name!r} has no option {option!r}; {offer}.")
            if not (value is None or isinstance(value, bool) or _validation.is_traced(value)):
                _validation.at_least(option, value, 0)
                _validation.between(option, value, -math.inf, math.inf)
                options[option] = float(value)
        return replace(self, _options=tuple(sorted((dict(self._options) | options).items())))

    def split_options(self) -> tuple["Rule", dict[str, Array]]:
        """The rule without its traced options, and those."""
        traced = {name: value for name, value in self._options if _validation.is_traced(value)}
        return replace(self, _options=tuple(o for o in self._options if o[0] not in traced)), traced

    def of(self, products: Products) -> Array:
        """β, or NaN where it does not exist."""
        return self._formula(products, **dict(self._options))

    def __repr__(self) -> str:
        return f"Rule({self.name!r}{''.join(f', {k}={v}' for k, v in self._options)})"


def _inexact(leaf: ArrayLike) -> Array:
    array = jnp.asarray(leaf)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


_FORMULAS = {
    "fr": fr,
    "prp": prp,
    "prp+": prp_plus,
    "hs": hs,
    "hs+": hs_plus,
    "dy": dy,
    "cd": cd,
    "ls": ls,
    "hdy": hdy,
    "hdyz": hdyz,
    "gn": gn,
    "hus": hus,
    "tas": tas,
    "ls-cd": ls_cd,
    "dl": dl,
    "dl+": dl_plus,
    "hz": hz,
    "dk": dk,
    "dk+": dk_plus,
    "hybrid": hybrid,
    "hybridm": hybridm,
    "hybridm+": hybridm_plus,
    "ccomb": ccomb,
    "ndomb": ndomb,
    "ncg": ncg,
    "nk1": nk1,
    "mhs": mhs,
    "mhs+": mhs_plus,
    "mhs-lsq": mhs_lsq,
}

RULES: Mapping[str, Rule] = Table(
    "beta rule",
    {name: Rule(name, formula) for name, formula in _FORMULAS.items()},
    aliases=[("dixon", "cd")],
)
"""The built-in rules by name. Letter case is ignored, and `-` and `_` are alike."""
