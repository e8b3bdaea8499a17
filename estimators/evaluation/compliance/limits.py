"""What the standard asks of each class, at each nominal frequency and reporting rate.

The figures come from public test code that implements the standard, not from its text:
docs/compliance.md lists the sources.
"""

import math
from dataclasses import dataclass
from typing import Literal

from estimators.base import EstimatorError

REPORTING_RATES_HZ = {50: (10, 25, 50, 100), 60: (10, 12, 15, 20, 30, 60, 120)}
LATENCY_PERIODS = {"P": 2, "M": 7}


def latency_limit_s(performance_class: str, rate_hz: int, nominal_hz: int) -> float:
    """The limit on reporting latency: 2 reporting periods for class P, and 7 for class M.

    Above one report a cycle the limit shrinks no further, since the filters get no shorter.
    """
    return LATENCY_PERIODS[performance_class] / min(rate_hz, nominal_hz)


@dataclass(frozen=True, slots=True)
class Limits:
    """None where the standard sets no limit."""

    tve_percent: float
    frequency_hz: float | None = None
    rocof_hz_s: float | None = None


@dataclass(frozen=True, slots=True)
class StepLimits:
    tve_response_s: float
    frequency_response_s: float
    rocof_response_s: float
    delay_s: float
    overshoot_percent: float


@dataclass(frozen=True, slots=True)
class Requirements:
    performance_class: Literal["P", "M"]
    nominal_hz: int
    rate_hz: int

    def __post_init__(self) -> None:
        if self.nominal_hz not in REPORTING_RATES_HZ:
            raise EstimatorError(f"the nominal frequency must be 50 or 60, not {self.nominal_hz}")
        rates = REPORTING_RATES_HZ[self.nominal_hz]
        if self.rate_hz not in rates:
            raise EstimatorError(
                f"the standard has no limits for {self.rate_hz} reports a second at "
                f"{self.nominal_hz} Hz: choose from {', '.join(map(str, rates))}"
            )

    @property
    def is_p(self) -> bool:
        return self.performance_class == "P"

    @property
    def frequency_range_hz(self) -> float:
        """Either side of nominal, for the steady test and the ramps."""
        return 2 if self.is_p else min(self.rate_hz / 5, 5)

    @property
    def steady(self) -> Limits:
        """The steady-state limits. A step's response times are measured against them too."""
        return Limits(1, 0.005, 0.4 if self.is_p else 0.1)

    @property
    def magnitude(self) -> Limits:
        return Limits(1)

    @property
    def least_voltage_percent(self) -> int:
        return 80 if self.is_p else 10

    @property
    def harmonic_size(self) -> float:
        return 0.01 if self.is_p else 0.1

    @property
    def harmonics(self) -> Limits:
        return self.steady if self.is_p else Limits(1, 0.025 if self.rate_hz > 20 else 0.005)

    @property
    def out_of_band(self) -> Limits:
        """Class M only."""
        return Limits(1.3, 0.01)

    @property
    def fastest_modulation_hz(self) -> float:
        return min(self.rate_hz / 10, 2) if self.is_p else min(self.rate_hz / 5, 5)

    @property
    def modulation(self) -> Limits:
        fastest_hz = self.fastest_modulation_hz
        return Limits(3, (0.03 if self.is_p else 0.06) * fastest_hz, 0.18 * math.pi * fastest_hz**2)

    @property
    def ramp(self) -> Limits:
        return Limits(1, 0.01, 0.4 if self.is_p else 0.2)

    @property
    def latency_s(self) -> float:
        """The latency limit, which is also the time left out at each end of a ramp."""
        return latency_limit_s(self.performance_class, self.rate_hz, self.nominal_hz)

    @property
    def step(self) -> StepLimits:
        delay_s = 1 / (4 * self.rate_hz)
        if self.is_p:
            cycle_s = 1 / self.nominal_hz
            return StepLimits(2 * cycle_s, 4.5 * cycle_s, 6 * cycle_s, delay_s, 5)
        interval_s = 1 / min(self.rate_hz, self.nominal_hz)
        return StepLimits(7 * interval_s, 14 * interval_s, 14 * interval_s, delay_s, 10)
