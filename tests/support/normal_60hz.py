"""What ../shared/data/README.md gives for sv/normal_60hz.pcap: RMS, and the angle in degrees."""

import numpy as np
import pytest

REFERENCE = {
    "Ia": (197.74, -67.19),
    "Ib": (198.07, 172.95),
    "Ic": (197.81, 53.07),
    "Va": (133_296, -66.64),
    "Vb": (133_362, 173.50),
    "Vc": (133_303, 53.60),
}


def check_means(polar_of):
    """`polar_of(channel)` gives each report's magnitude and angle."""
    for channel, (magnitude, angle_deg) in REFERENCE.items():
        found = np.mean(polar_of(channel), axis=0)
        assert found[0] == pytest.approx(magnitude, rel=5e-4), channel
        assert found[1] == pytest.approx(angle_deg, abs=0.1), channel
