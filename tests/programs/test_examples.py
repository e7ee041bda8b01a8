"""The examples in the docstrings, the README and the manual. What they print is checked too."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxcg
from tests.helpers import ROOT

MODULES = [found.name for found in pkgutil.walk_packages(jaxcg.__path__, "jaxcg.")]
DOCTESTS = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]


def code_in(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_in(page)]


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring(test):
    test.globs = {"jax": jax, "jnp": jnp, "jaxcg": jaxcg}
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.no_flags
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys, monkeypatch, tmp_path):
    """A comment after `print(...)` is a line of its output."""
    monkeypatch.chdir(tmp_path)
    code = code_in(page)
    with jax.enable_x64("jax_enable_x64" in code), jax.numpy_rank_promotion("allow"):
        exec(compile(code, page.name, "exec"), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.M)
    printed = iter(capsys.readouterr().out.splitlines())
    assert promised
    assert [line for line in promised if line not in printed] == []


@pytest.mark.no_flags
def test_a_second_process_finds_the_solve_in_the_persistent_cache(tmp_path):
    (code,) = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs/compiling.md").read_text(), re.M | re.S
    )

    def programs_after_a_run():
        assert (
            subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip() == b"True"
        )
        return sorted(path.name for path in (tmp_path / "compiled").glob("*minimize*"))

    first = programs_after_a_run()
    assert first
    assert programs_after_a_run() == first
