"""Compares a figure printed in a paper with the figure that we compute."""

from dataclasses import dataclass
from enum import StrEnum

CLOSE_SHARE = 0.05


class Verdict(StrEnum):
    SAME = "yes"
    """Within one unit of the last digit printed."""
    CLOSE = "close"
    """Within `CLOSE_SHARE` of the printed figure's distance from the ideal value."""
    DIFFERS = "NO"
    OTHER_SIGNAL = "other signal"
    """The paper's waveform is not published, so ours can only be of the same kind."""


@dataclass(frozen=True, slots=True)
class Finding:
    case: str
    quantity: str
    published: str
    """With the digits that the paper prints. Empty where it gives no figure."""
    measured: float | None
    """None for an event that did not happen."""
    ideal: float = 0
    """What a perfect estimator would give."""

    @property
    def decimals(self) -> int:
        return len(self.published.partition(".")[2]) or 3

    def verdict(self) -> Verdict:
        if self.measured is None:
            return Verdict.DIFFERS
        published = float(self.published)
        difference = abs(self.measured - published)
        if difference <= 10**-self.decimals:
            return Verdict.SAME
        if difference <= CLOSE_SHARE * abs(published - self.ideal):
            return Verdict.CLOSE
        return Verdict.DIFFERS


@dataclass(frozen=True, slots=True)
class PaperTable:
    title: str
    note: str
    findings: list[Finding]
    same_signal: bool = True

    def verdicts(self) -> list[Verdict]:
        return [
            finding.verdict() if self.same_signal else Verdict.OTHER_SIGNAL
            for finding in self.findings
        ]
