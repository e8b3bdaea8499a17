import numpy as np

from service.config import Settings
from service.engine import Engine
from service.live.absent import WAIT_S, AbsentStreams
from tests.protocols.scl.files import read, scl
from tests.support.streams import sv


def test_streams_that_never_came_are_logged_once_after_the_wait(caplog):
    settings = Settings(nominal=50, streams=[{"id": "MU01"}, {"id": "MU\n02"}])
    described, now_s = read(scl())[0], [100.0]
    engine = Engine(settings, described, live=True)
    absent = AbsentStreams(engine, settings, described, lambda: now_s[0])
    absent.tick()
    assert caplog.messages == []
    engine.ingest(sv(np.arange(100)))
    for _ in range(3):
        now_s[0] += WAIT_S
        absent.tick()
    assert caplog.messages == [
        "listed in config, but no frame has arrived in 5 s: MU\\n02",
        "listed in the SCL file, but no frame has arrived in 5 s: Süd0",
    ]
