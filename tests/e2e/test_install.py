"""The package works outside the checkout. It borrows its dependencies, to save time."""

import ast
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import packages_distributions, requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.processes import Service
from tests.support.tools import require

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("protocols", "estimators", "service")


def pip(python, *arguments):
    quiet = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([python, "-m", "pip", *arguments, *quiet], check=True, capture_output=True)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_when_installed(tmp_path, origin):
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    (site,) = (tmp_path / "env").glob("lib/python*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    if origin == "wheel":
        pip(sys.executable, "wheel", ROOT, "--wheel-dir", tmp_path)
        (source,) = tmp_path.glob("svpmu-*.whl")
    else:
        require("git")
        if not (ROOT / ".git").exists():
            pytest.skip("this is not a git checkout")
        source = f"git+{ROOT.as_uri()}"
    pip(python, "install", "--ignore-installed", source)

    where = [python, "-c", "import service; print(service.__file__)"]
    assert str(site) in subprocess.check_output(where, cwd=tmp_path, text=True)
    with Service(command="demo", program=[tmp_path / "env/bin/svpmu"], cwd=tmp_path) as demo:
        demo.wait_until(lambda: demo.streams()["Bus1"]["valid"], "a valid report")
        assert demo.status("/") == 200


def test_every_import_comes_with_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = {canonicalize_name(Requirement(line).name) for line in project["dependencies"]}
    brought = {
        canonicalize_name(requirement.name)
        for name in declared
        for requirement in map(Requirement, requires(name) or ())
        if requirement.marker is None
    }
    imported = set()
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    owners = packages_distributions()
    outside = imported - set(PACKAGES) - sys.stdlib_module_names
    assert "numpy" in outside
    assert {canonicalize_name(owners[name][0]) for name in outside} <= declared | brought
