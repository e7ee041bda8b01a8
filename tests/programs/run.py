"""Run drawn programs as users would: on one device, with no XLA flags.

They run in worker processes, so that one that aborts or hangs is a failure like any other.
"""

import argparse
import gc
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import jax

from tests.helpers import ROOT, users_environment
from tests.programs import drawing

TIMEOUT = 300  # Seconds for one program. The slowest take a tenth of this.
PROGRAMS_A_PROCESS = 50  # Compiled programs pile up in a process's memory.
SERVE = "from tests.programs import drawing, run; run.serve(drawing.check)"


def serve(check):
    """In a worker: answer each seed on the standard input with its fault, or with null."""
    gc.set_threshold(100_000)  # Tracing makes millions of objects, and few cycles.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Whatever a program prints must not pass for an answer.
    for line in sys.stdin:
        try:
            check(int(line))
            fault = None
        except Exception:
            fault = traceback.format_exc()
        print(json.dumps(fault), file=answers, flush=True)


class Worker:
    """A process that runs programs, and is replaced when it dies."""

    def __init__(self, code=SERVE, timeout=TIMEOUT):
        self.code, self.timeout, self.process = code, timeout, None

    def fault(self, seed):
        """What went wrong in the program of this seed, or None."""
        if self.process is None:
            self._start()
        began, alarm = time.monotonic(), threading.Timer(self.timeout, self.process.kill)
        alarm.start()
        try:
            print(seed, file=self.process.stdin, flush=True)
            answer = self.process.stdout.readline()
        finally:
            alarm.cancel()
        self.count += 1
        if answer:
            fault = json.loads(answer)
        elif time.monotonic() - began >= self.timeout:
            fault = f"It did not end within {self.timeout} s."
        else:
            code = self.process.wait()
            self.log.seek(0)
            fault = f"{self.log.read()[-2000:]}\nThe process died with code {code}."
        if not answer or self.count == PROGRAMS_A_PROCESS:
            self.close()
        return fault and f"Seed {seed} failed: {drawing.draw(seed)}\n{fault}"

    def _start(self):
        self.count, self.log = 0, tempfile.TemporaryFile("a+", errors="replace")  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self.log}
        command = [sys.executable, "-c", self.code]
        self.process = subprocess.Popen(
            command, cwd=ROOT, env=users_environment(), text=True, **pipes
        )

    def close(self):
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
            self.log.close()
            self.process = None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, help="how many programs")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=1, help="how many processes")
    given = parser.parse_args()
    if min(given.count, given.workers) < 1 or given.first < 0:
        parser.error("The count and the workers must be positive, and the first seed not negative.")
    idle, workers = queue.SimpleQueue(), [Worker() for _ in range(given.workers)]
    for worker in workers:
        idle.put(worker)

    def run(seed):
        worker, began = idle.get(), time.monotonic()
        try:
            return seed, worker.fault(seed), time.monotonic() - began
        finally:
            idle.put(worker)

    failed, seeds = [], range(given.first, given.first + given.count)
    with ThreadPoolExecutor(given.workers) as pool:
        for done, (seed, fault, seconds) in enumerate(pool.map(run, seeds), 1):
            progress = f"{done}/{given.count} seed {seed} {drawing.draw(seed).surroundings}"
            print(f"{progress}, {seconds:.1f} s: {fault or 'passed'}", flush=True)
            failed += [seed] if fault else []
    for worker in workers:
        worker.close()
    print(f"JAX {jax.__version__}: {given.count - len(failed)} of {given.count} programs passed.")
    sys.exit(f"These seeds failed: {failed}" if failed else 0)


if __name__ == "__main__":
    main()
