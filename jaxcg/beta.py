"""Beta rules: pure functions of `(g_new, g_old, s, y, d, f_new, f_old)` on pytrees."""

from jaxcg._parts._rule import Rule
from jaxcg._parts._rules import RULES

__all__ = ["RULES", "Rule"]
