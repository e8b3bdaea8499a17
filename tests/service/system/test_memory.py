"""Memory runs out for real: an allocation is refused, in a process of the test's own."""

import subprocess
import sys

import pytest

from service.system.memory import OUT_OF_MEMORY

# Stands in for a command's work, under the real `main` and the real event loop.
PROGRAM = """
import asyncio, logging, mmap, sys
import numpy as np
import service.cli.estimators
from service.cli import main
from service.system.eventloop import run_until_signal
from service.system.logs import LimitedLog

def allocate():
    np.empty(1 << 60, np.uint8)

def map_memory():
    mmap.mmap(-1, 1 << 60)

def in_a_task():
    async def fail():
        allocate()
    async def work():
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(fail())
    run_until_signal(work())

def in_callbacks_and_the_engine():
    async def work():
        for _ in range(3):
            asyncio.get_running_loop().call_soon(allocate)
            await asyncio.sleep(0)
            try:
                allocate()
            except Exception:
                LimitedLog(logging.getLogger("service")).defect()
    run_until_signal(work())

service.cli.estimators.command = globals()[sys.argv.pop()]
sys.argv.append("estimators")
main()
"""


@pytest.mark.parametrize(
    ("work", "status", "prefix"),
    [
        ("allocate", 2, "svpmu"),
        ("map_memory", 2, "svpmu"),
        ("in_a_task", 2, "svpmu"),
        ("in_callbacks_and_the_engine", 0, "ERROR"),
    ],
)
def test_running_out_of_memory_gives_one_message(work, status, prefix):
    command = [sys.executable, "-c", PROGRAM, work]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert (done.returncode, done.stderr) == (status, f"{prefix}: {OUT_OF_MEMORY}\n")
