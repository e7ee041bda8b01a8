"""The suite runs on one device, with flags that make compiling cheap.

XLA reads both once in a process. So the tests of a file that are marked `four_devices` or
`no_flags` are run by a second pytest, and the first reports their outcomes as its own.
"""

import functools
import gc
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.helpers")

os.environ.setdefault("MPLBACKEND", "Agg")
# Its idle threads spin, which beside other workers can make a small factorisation take seconds.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The suite's time is all compiling, and these halve it. Set XLA_FLAGS="" to do without.
_EMITTERS = " --xla_cpu_use_fusion_emitters=false" if jax.__version__ == "0.10.2" else ""
_LLVM = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", _LLVM + _EMITTERS)
gc.set_threshold(100_000)  # Tracing makes millions of objects, and few cycles.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_text().count("\n") > 20_000:  # Of Linux's 65530.
        jax.clear_caches()


# What each mark needs in the environment.
_NEEDS = {"four_devices": {"JAX_NUM_CPU_DEVICES": "4"}, "no_flags": {"XLA_FLAGS": ""}}
_OUTCOMES = "JAXCG_TEST_OUTCOMES"  # The file to which the second pytest reports.
_TIMEOUT = 1200  # Seconds for the marked tests of one file.


def _unmet_needs(item):
    needs = (pair for mark in item.iter_markers() for pair in _NEEDS.get(mark.name, {}).items())
    return frozenset((name, value) for name, value in needs if os.environ.get(name) != value)


@functools.cache
def _run_apart(session, path, needs):
    """The outcome of each selected test of this file that has these needs, and all the output."""
    names = [i.nodeid for i in session.items if i.path == path and _unmet_needs(i) == needs]
    command = [sys.executable, "-m", "pytest", "--runxfail", "-p", "no:cacheprovider", *names]
    inherited = {name: value for name, value in os.environ.items() if "PYTEST_" not in name}
    with tempfile.TemporaryDirectory() as folder:
        outcomes = Path(folder, "outcomes")
        outcomes.touch()
        environment = {**inherited, **dict(needs), _OUTCOMES: str(outcomes)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "timeout": _TIMEOUT}
        try:
            ended = subprocess.run(command, cwd=session.config.rootpath, env=environment, **pipes)
            output = ended.stdout
        except subprocess.TimeoutExpired as hang:
            output = (hang.stdout or b"") + b"\nIt was stopped after %d s." % _TIMEOUT
        found = dict(map(json.loads, outcomes.read_text().splitlines()))
    return found, output.decode(errors="replace")


def pytest_runtest_logreport(report):
    if _OUTCOMES in os.environ and (report.when == "call" or not report.passed):
        with open(os.environ[_OUTCOMES], "a") as outcomes:
            print(json.dumps([report.nodeid, [report.outcome, report.longreprtext]]), file=outcomes)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if not (needs := _unmet_needs(pyfuncitem)):
        return None
    found, output = _run_apart(pyfuncitem.session, pyfuncitem.path, needs)
    died = "failed", f"The test's process ended before it reported:\n{output}"
    outcome, text = found.get(pyfuncitem.nodeid, died)
    if outcome == "skipped":
        pytest.skip(text)
    if outcome == "failed":
        pytest.fail(text, pytrace=False)
    return True
