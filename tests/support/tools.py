"""Outside programs, and our own command, as the tests run them."""

import itertools
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress

import pytest

SVPMU = [sys.executable, "-m", "service"]
_ports = itertools.count(os.getpid() * 997)


def require(program):
    """The path of a program that scripts/test installs."""
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin")
    if path is None:
        pytest.skip(f"{program} is not installed")
    return path


def svpmu(*arguments, **options):
    """Runs the command to its end."""
    options = {"capture_output": True, "text": True, "timeout": 150, **options}
    return subprocess.run([*SVPMU, *map(str, arguments)], check=False, **options)


def free_port():
    """Below the range from which the kernel serves outgoing connections, and never one twice."""
    while True:
        port = 10_000 + next(_ports) % 22_000
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def wait_for(condition, what="the condition", timeout_s=30):
    """Polls until `condition()` is true, and returns its value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value
