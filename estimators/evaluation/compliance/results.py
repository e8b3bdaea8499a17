"""What a test found."""

from dataclasses import dataclass

from estimators.base import Floats


@dataclass(frozen=True, slots=True)
class Check:
    """A worst value and its limit. `worst` is infinite if a report was missing or never settled."""

    quantity: str
    unit: str
    worst: float
    limit: float
    where: str = ""

    @property
    def passed(self) -> bool:
        return self.worst <= self.limit


@dataclass(frozen=True, slots=True)
class Plot:
    """`curves` maps a label to its x and y values. `limits` are drawn as horizontal lines."""

    x_label: str
    y_label: str
    curves: dict[str, tuple[Floats, Floats]]
    limits: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Outcome:
    test: str
    conditions: str
    checks: tuple[Check, ...]
    plots: tuple[Plot, ...] = ()

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)
