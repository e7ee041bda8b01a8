"""The built-in beta rules by name."""

from collections.abc import Mapping

from jaxcg._base._names import Table
from jaxcg._parts import _formulas
from jaxcg._parts._rule import Rule

_FORMULAS = {
    "fr": _formulas.fr,
    "prp": _formulas.prp,
    "prp+": _formulas.prp_plus,
    "hs": _formulas.hs,
    "hs+": _formulas.hs_plus,
    "dy": _formulas.dy,
    "cd": _formulas.cd,
    "ls": _formulas.ls,
    "hdy": _formulas.hdy,
    "hdyz": _formulas.hdyz,
    "gn": _formulas.gn,
    "hus": _formulas.hus,
    "tas": _formulas.tas,
    "ls-cd": _formulas.ls_cd,
    "dl": _formulas.dl,
    "dl+": _formulas.dl_plus,
    "hz": _formulas.hz,
    "dk": _formulas.dk,
    "dk+": _formulas.dk_plus,
    "hybrid": _formulas.hybrid,
    "hybridm": _formulas.hybridm,
    "hybridm+": _formulas.hybridm_plus,
    "ccomb": _formulas.ccomb,
    "ndomb": _formulas.ndomb,
    "ncg": _formulas.ncg,
    "nk1": _formulas.nk1,
    "mhs": _formulas.mhs,
    "mhs+": _formulas.mhs_plus,
    "mhs-lsq": _formulas.mhs_lsq,
}

RULES: Mapping[str, Rule] = Table(
    "beta rule",
    {name: Rule(name, formula) for name, formula in _FORMULAS.items()},
    aliases=[("dixon", "cd")],
)
"""The built-in rules by name. Letter case is ignored, and `-` and `_` are alike."""
