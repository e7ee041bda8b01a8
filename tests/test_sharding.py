"""Solves on four simulated devices, and across two processes."""

import json
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxcg import minimize
from tests.helpers import ROOT, logistic, logistic_data, separable

pytestmark = pytest.mark.four_devices

SIZE = 256


def spread(array, axis_type=AxisType.Auto):
    mesh = jax.make_mesh((4,), ("devices",), (axis_type,))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("devices")))


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.parametrize("method", [None, "lbfgs"])
def test_sharded_unknowns_stay_sharded_and_only_scalars_travel(method, axis_type):
    centre = np.linspace(-2, 2, SIZE)
    arguments = spread(np.zeros(SIZE), axis_type), spread(centre, axis_type)
    solve = jax.jit(lambda x0, centre: minimize(separable, x0, centre, method=method))
    program = solve.lower(*arguments).compile()
    res, text = program(*arguments), program.as_text()

    assert res.success
    np.testing.assert_allclose(res.x, centre, atol=1e-5)
    assert res.x.sharding.is_equivalent_to(arguments[0].sharding, 1)
    assert not re.search("all-gather|all-to-all|collective-permute", text)
    reduced = re.findall(r"= (.*?) all-reduce(?:-start)?\(", text)
    assert reduced
    assert set(re.findall(r"\[(\d*)", " ".join(reduced))) <= {"", "10"}  # L-BFGS has 10 pairs.


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_sharded_data(axis_type):
    data = logistic_data("float64")
    sharded = tuple(spread(part, axis_type) for part in data)
    with jax.set_mesh(sharded[0].sharding.mesh):
        res = minimize(logistic, np.zeros(10), sharded)
    assert res.success
    assert np.abs(jax.grad(logistic)(np.asarray(res.x), *data)).max() <= 1e-6


@pytest.mark.parametrize("by_shard_map", [False, True])
def test_sharded_batch_of_solves(by_shard_map):
    centres = spread(np.linspace(-2, 2, 40).reshape(8, 5))
    solve = jax.vmap(lambda centre: minimize(separable, jnp.zeros(5), centre))
    if by_shard_map:
        mesh, spec = centres.sharding.mesh, centres.sharding.spec
        solve = jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    res = jax.jit(solve)(centres)
    np.testing.assert_allclose(res.x, centres, atol=1e-5)
    assert res.x.sharding.is_equivalent_to(centres.sharding, 2)


WORKER = """
import json, sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 1)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
from jax.experimental.multihost_utils import process_allgather
from jaxcg import minimize
from tests.helpers import separable
mesh = jax.make_mesh((2,), ("hosts",), (jax.sharding.AxisType.Auto,))
sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("hosts"))
x0, centre = (
    jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)
    for whole in (np.zeros(256), np.linspace(-2, 2, 256))
)
res = minimize(separable, x0, centre)
assert not res.x.is_fully_addressable
x = process_allgather(res.x, tiled=True).tolist()
print(json.dumps({"x": x, "nit": int(res.nit), "message": res.message}))
"""


def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, i], **options) for i in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    alone = minimize(separable, np.zeros(SIZE), np.linspace(-2, 2, SIZE))
    for output in outputs:
        found = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        assert (found["nit"], found["message"]) == (alone.nit, alone.message)
        np.testing.assert_allclose(found["x"], alone.x, atol=1e-12)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_forward_mode_with_sharded_unknowns(axis_type):
    centre = np.linspace(-2, 2, 8)
    x0 = spread(np.zeros(8), axis_type)
    with jax.set_mesh(x0.sharding.mesh):
        res = minimize(separable, x0, centre, jac="forward")
    np.testing.assert_allclose(res.x, centre, atol=1e-5)


def test_a_dense_method_refuses_explicitly_sharded_unknowns():
    x0 = spread(np.zeros(8), AxisType.Explicit)
    with pytest.raises(ValueError, match="sharded over an explicit axis"):
        minimize(separable, x0, np.ones(8), method="bfgs")


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_sharded_leaves_are_not_gathered_to_be_packed(axis_type):
    centre = spread(np.linspace(-2, 2, SIZE), axis_type)
    x0 = [spread(np.zeros(SIZE), axis_type), spread(np.ones(SIZE), axis_type)]

    def solve(x0, centre):
        return minimize(lambda x: separable(x[0], centre) + separable(x[1], -centre), x0)

    program = jax.jit(solve).lower(x0, centre).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
    for res in (program(x0, centre), solve(x0, centre)):
        np.testing.assert_allclose(res.x, [centre, -centre], atol=1e-5)
        assert res.x[1].sharding.is_equivalent_to(centre.sharding, 1)
