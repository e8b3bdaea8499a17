"""Finds estimators from outside this package: registered in this process, or installed.

An installed one is imported only when it is asked for, so a broken one costs the others nothing.
"""

import inspect
import re
import traceback
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from estimators.base import Estimator, EstimatorError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINT_GROUP = "svpmu.estimators"
FAILURES = (Exception, SystemExit)
"""What outside code may raise without ending the process."""

_NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,39}")
_LONGEST_CAUSE = 300
_LIBRARIES = frozenset({"numpy", "scipy", "importlib"})


class Entry(NamedTuple):
    name: str
    advice: str
    method: type[Estimator]


class OutsideEstimators:
    def __init__(self, reserved: Collection[str]) -> None:
        self._reserved = reserved
        self._entries: dict[str, Entry] = {}
        self._load_errors: dict[str, str] = {}

    def register(self, method: type[Estimator]) -> None:
        """Adds a class under its own `name`, or else its class name, in lower case."""
        if not inspect.isclass(method):
            raise EstimatorError(f"register a subclass of svpmu.Estimator, not {method!r:.80}")
        # An inherited name is that of another estimator.
        own = vars(method).get("name", method.__name__)
        name = own.lower() if isinstance(own, str) else own
        if problem := self._name_problem(name):
            raise EstimatorError(f"cannot register {method.__name__}: {problem}")
        self._entries[name] = _entry(name, method)

    def names(self) -> list[str]:
        installed = sorted(name for name in self._installed if not self._name_problem(name))
        return list(dict.fromkeys([*installed, *self._entries]))

    def ignored(self) -> list[str]:
        """A line for each entry point whose name cannot be used."""
        return [
            f"the installed estimator {points[0].value}: {problem}"
            for name, points in self._installed.items()
            if (problem := self._name_problem(name))
        ]

    def find(self, name: str) -> Entry | None:
        """Raises EstimatorError if the estimator is installed, but cannot be loaded."""
        if name not in self._entries and name not in self._load_errors and name in self.names():
            try:
                self._entries[name] = _load(name, self._installed[name])
            except EstimatorError as error:
                self._load_errors[name] = str(error)
        if name not in self._entries and name in self._load_errors:
            raise EstimatorError(self._load_errors[name])
        return self._entries.get(name)

    @cached_property
    def _installed(self) -> dict[str, list["EntryPoint"]]:
        # Reading every package's metadata takes time, which built-in estimators do without.
        from importlib.metadata import entry_points

        found: dict[str, list[EntryPoint]] = {}
        for point in entry_points(group=ENTRY_POINT_GROUP):
            found.setdefault(point.name.lower(), []).append(point)
        return found

    def _name_problem(self, name: object) -> str | None:
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            return f"its name must be 1 to 40 letters, digits, '-', '_' or '.', not {name!r:.80}"
        if name in self._reserved:
            return f"the name {name!r} is built in and cannot be replaced: choose another"
        return None


def describe(error: BaseException) -> str:
    """One line for what outside code raised, with the innermost place that is not a library's."""
    text = " ".join(traceback.format_exception_only(error)[-1].split())[:_LONGEST_CAUSE]
    ours = Path(__file__).parent
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        is_library = frame.filename.startswith("<frozen") or _LIBRARIES.intersection(path.parts)
        if not is_library and ours not in path.parents:
            return f"{text} ({path.name}, line {frame.lineno})"
    return text


def _load(name: str, points: list["EntryPoint"]) -> Entry:
    targets = sorted({point.value for point in points})
    if len(targets) > 1:
        raise EstimatorError(
            f"estimator {name} is installed twice, as {' and '.join(targets)}: uninstall one"
        )
    try:
        method = points[0].load()
    except FAILURES as error:
        raise EstimatorError(
            f"estimator {name} cannot be loaded from {targets[0]}: {describe(error)}"
        ) from error
    return _entry(name, method)


def _entry(name: str, method: object) -> Entry:
    if not (inspect.isclass(method) and issubclass(method, Estimator)):
        raise EstimatorError(f"estimator {name} must be a subclass of svpmu.Estimator")
    summary = (method.__doc__ or "An outside estimator.").strip().partition("\n")[0]
    advice = vars(method).get("advice", summary)
    required = [
        key
        for key, declared in list(inspect.signature(method).parameters.items())[1:]
        if declared.default is declared.empty
        and declared.kind not in (declared.VAR_KEYWORD, declared.VAR_POSITIONAL)
    ]
    requirements = {
        "define estimate(self, windows, frequency_hz=None)": not inspect.isabstract(method),
        "have text as its advice": isinstance(advice, str),
        'have "P" or "M" as its performance_class': method.performance_class in ("P", "M"),
        "have True or False as its finds_offset": isinstance(method.finds_offset, bool),
        f"have a default for {', '.join(required)}": not required,
    }
    for requirement, is_met in requirements.items():
        if not is_met:
            raise EstimatorError(f"estimator {name} must {requirement}")
    return Entry(name, advice, method)
