"""The public names, their examples, and what importing does."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import svpmu

ROOT = Path(__file__).resolve().parents[2]


def python(*arguments, cwd=ROOT, path=(ROOT,)):
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, path))
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


@pytest.fixture
def beside_a_capture(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("synth", "fault", "-o", "fault.pcap").status == 0


def test_the_public_names_are_those_promised():
    promised = (
        "Comparison Error Estimate Estimator Phasors Sampling Waveforms compare estimate read "
        "register"
    )
    assert svpmu.__all__ == dir(svpmu) == promised.split()
    assert issubclass(svpmu.Error, ValueError)


def test_every_public_name_has_an_example_that_runs(beside_a_capture):
    for name, owner in [("svpmu", svpmu), *((n, getattr(svpmu, n)) for n in svpmu.__all__)]:
        names = {"np": np, "svpmu": svpmu}
        example = doctest.DocTestParser().get_doctest(owner.__doc__, names, name, None, None)
        failed, attempted = doctest.DocTestRunner().run(example)
        assert attempted and not failed, name


def test_the_manual_runs_from_top_to_bottom(beside_a_capture, capsys):
    manual = (ROOT / "docs/python.md").read_text("utf-8")
    exec("".join(re.findall("```python(.*?)```", manual, re.S)), {})
    assert re.search(r"^mine:cycles=2 +3 ", capsys.readouterr().out, re.M)


def test_importing_loads_nothing_heavy_and_using_changes_no_setting_of_the_process():
    done = python(
        "-c",
        """
import logging, os, sys
state = lambda: (dict(os.environ), logging.root.handlers[:], logging.root.level)
before = state()
import svpmu
assert not {"numpy", "pydantic", "service", "estimators"} & set(sys.modules)
svpmu.estimate(svpmu.Waveforms([0.0] * 400, sample_rate_hz=4000, nominal_hz=50))
assert state() == before and not {"pandas", "typer", "matplotlib"} & set(sys.modules)
""",
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("own", ["estimators.py", "protocols.py", "service/__init__.py"])
def test_a_file_that_hides_one_of_our_packages_is_named(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("raise SystemExit('it was run')")
    message = f"{tmp_path / own} hides svpmu's own package"
    assert f"ImportError: {message}" in python("-c", "import svpmu", cwd=tmp_path).stderr
    for package in ("svpmu",) if "service" in own else ("svpmu", "service"):
        done = python("-m", package, "estimators", cwd=tmp_path)
        assert done.returncode == 2
        assert done.stderr.startswith(f"svpmu: {message}") and done.stderr.count("\n") == 1


def test_a_folder_that_is_no_package_hides_nothing(tmp_path):
    (tmp_path / "service").mkdir()
    assert python("-c", "import svpmu", cwd=tmp_path).returncode == 0
