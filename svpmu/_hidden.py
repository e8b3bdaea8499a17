"""Finds a user's own module that Python would import in place of one of our packages."""

import sys
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("estimators", "protocols", "service")


def check() -> None:
    """Raises ImportError, naming the file that hides a package. Imports none of them."""
    root = Path(__file__).parents[1]
    for name in _PACKAGES:
        if name in sys.modules:
            found = getattr(sys.modules[name], "__file__", None)
        else:
            found = spec.origin if (spec := find_spec(name)) else None
        if found and Path(found).resolve().parent != (root / name).resolve():
            raise ImportError(
                f"{found} hides svpmu's own package {name!r}: rename it or move it off Python's "
                "path, and start Python again",
                name=name,
                path=found,
            )


def is_command() -> bool:
    """Whether this process is `svpmu`, `python -m svpmu` or `python -m service`."""
    program = Path(sys.argv[0] if sys.argv else "")
    # While Python imports the package of `-m`, the first argument is "-m".
    if program.name == "-m":
        return sys.orig_argv[-len(sys.argv)] in ("svpmu", "-msvpmu")
    return program.stem == "svpmu" or program.parts[-2:] == ("service", "__main__.py")
