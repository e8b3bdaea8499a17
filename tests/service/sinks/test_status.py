import math

import pytest

from service.model import Quality
from service.sinks.status import stat_words
from tests.support.c37_rig import reports, stream

NAN = math.nan


@pytest.mark.parametrize(
    ("report", "word"),
    [
        ({}, 0x0000),
        ({"frequency": NAN, "rocof": NAN, "phasors": 0}, 0x0000),
        ({"phasors": [1, NAN, 1], "quality": [0, Quality.INVALID, 0]}, 0x4000),
        ({"phasors": NAN, "quality": Quality.MISSING}, 0xC000),
        ({"phasors": NAN, "quality": Quality.TEST}, 0x8000),
        ({"phasors": [NAN, 1, 1], "quality": [Quality.TEST, Quality.FILLED, 0]}, 0x8200),
        ({"quality": [0, 0, Quality.FILLED]}, 0x0200),
        *(({"synch": synch}, 0x21F0) for synch in (0, 1, 3, 5, 255)),
    ],
)
def test_the_word_follows_quality_and_smp_synch(report, word):
    assert stat_words(reports([stream()], **report)).tolist() == [word]


def test_a_simulated_stream_is_marked_as_test_and_its_neighbours_are_not():
    streams = [stream(), stream(simulated=True), stream()]
    assert stat_words(reports(streams)).tolist() == [0, 0x8000, 0]
