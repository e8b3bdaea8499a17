import os
import subprocess
import sys

import pytest

from tests.support.tools import SVPMU, require

_REPORT = """
import os, subprocess, sys
from service.system.priority import use_realtime_priority
use_realtime_priority(7)
print(os.sched_getscheduler(0) & ~os.SCHED_RESET_ON_FORK, os.sched_getparam(0).sched_priority)
print(subprocess.getoutput(sys.executable + " -c 'import os; print(os.sched_getscheduler(0))'"))
"""


def test_the_process_is_real_time_and_its_children_are_ordinary():
    done = subprocess.run([sys.executable, "-c", _REPORT], capture_output=True, check=False)
    if b"not permitted" in done.stderr:
        pytest.skip("this user may not use real-time priority")
    assert list(map(int, done.stdout.split())) == [os.SCHED_FIFO, 7, os.SCHED_OTHER]


def test_without_permission_the_service_says_what_it_needs():
    drop = [require("setpriv"), "--bounding-set=-sys_nice"] if os.geteuid() == 0 else []
    command = [require("prlimit"), "--rtprio=0", *drop, *SVPMU, "serve", "--realtime-priority=7"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 2
    assert "CAP_SYS_NICE" in done.stderr and len(done.stderr.splitlines()) == 1
