import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite's time is all compiling, and these halve it. Set XLA_FLAGS="" to do without.
_EMITTERS = " --xla_cpu_use_fusion_emitters=false" if jax.__version__ == "0.10.2" else ""
_LLVM = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", _LLVM + _EMITTERS)
gc.set_threshold(100_000)  # Tracing makes millions of objects, and few cycles.
jax.config.update("jax_num_cpu_devices", 4)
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
