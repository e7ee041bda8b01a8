"""A quick sample of the drawn programs. CONTRIBUTING.md has the command for a large one."""

import contextlib

import pytest

from tests.programs import drawing
from tests.programs.run import Worker


def first_seed_with(part):
    plans = map(drawing.draw, range(1000))
    return next(plan.seed for plan in plans if part in (plan.surroundings, *plan.operations))


SEEDS = sorted({*range(16), *map(first_seed_with, [*drawing.SURROUNDINGS, *drawing.OPERATIONS])})


@pytest.fixture(scope="module")
def worker():
    with contextlib.closing(Worker()) as worker:
        yield worker


@pytest.mark.no_flags
@pytest.mark.parametrize("seed", SEEDS)
def test_drawn_program(worker, seed):
    fault = worker.fault(seed)
    assert fault is None, fault


FAULTY = """
import os, time
from tests.programs.run import serve
serve(lambda seed: [print, lambda: 1 / 0, os.abort, lambda: time.sleep(600)][seed]())
"""


def test_an_error_an_abort_and_a_hang_are_failures_that_name_their_seed():
    with contextlib.closing(Worker(FAULTY)) as worker:
        faults = [worker.fault(seed) for seed in (1, 2, 0)]
        worker.timeout = 0.1
        faults.append(worker.fault(3))
    assert faults.pop(2) is None
    assert [fault[:13] for fault in faults] == [f"Seed {seed} failed" for seed in (1, 2, 3)]
    for fault, cause in zip(faults, ["ZeroDivisionError", "died", "did not end"], strict=True):
        assert cause in fault
