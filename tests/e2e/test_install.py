"""The package works outside the checkout. It borrows its dependencies, to save time."""

import ast
import re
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
PACKAGES = ("protocols", "estimators", "service", "svpmu")


def pip(python, *arguments):
    quiet = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([python, "-m", "pip", *arguments, *quiet], check=True, capture_output=True)


def documented_plugin(folder):
    """The package that the manual describes."""
    manual = (ROOT / "docs/python.md").read_text("utf-8")
    code = next(c for c in re.findall("```python(.*?)```", manual, re.S) if "class Mine" in c)
    (entry_point,) = re.findall("```toml(.*?)```", manual, re.S)
    folder.mkdir()
    (folder / "my_methods.py").write_text(code)
    (folder / "pyproject.toml").write_text(
        '[build-system]\nrequires = ["hatchling"]\nbuild-backend = "hatchling.build"\n'
        '[tool.hatch.build.targets.wheel]\ninclude = ["my_methods.py"]\n'
        f'[project]\nname = "my-methods"\nversion = "1"\n{entry_point}'
    )
    return folder


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_when_installed(tmp_path, monkeypatch, origin):
    """From the wheel, it runs with an outside estimator, which is a package of its own."""
    monkeypatch.delenv("PYTHONPATH", raising=False)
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
    plugins = [documented_plugin(tmp_path / "plugin")] if origin == "wheel" else []
    pip(python, "install", "--ignore-installed", source, *plugins)

    where = [python, "-c", "import svpmu; print(svpmu.__file__, svpmu.estimate)"]
    assert str(site) in subprocess.check_output(where, cwd=tmp_path, text=True)
    assert (site / "svpmu/py.typed").exists()
    chosen = ["--estimator", "mine"] if plugins else []
    program = [tmp_path / "env/bin/svpmu"]
    with Service(*chosen, command="demo", program=program, cwd=tmp_path) as demo:
        demo.wait_until(lambda: demo.streams()["Bus1"]["valid"], "a valid report")
        assert demo.status("/") == 200


def test_every_import_comes_with_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = {canonicalize_name(Requirement(line).name) for line in project["dependencies"]}
    optional = {Requirement(line).name for line in project["optional-dependencies"]["pandas"]}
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
    standard = sys.stdlib_module_names | {"compression"}  # New in Python 3.14.
    outside = imported - set(PACKAGES) - standard - optional
    assert "numpy" in outside
    assert {canonicalize_name(owners[name][0]) for name in outside} <= declared | brought
