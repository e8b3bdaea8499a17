import pytest

from tests.support.link import write_capture
from tests.support.netns import namespace


@pytest.fixture
def net():
    """The test runs inside a namespace that has the pair tx0 and rx0."""
    with namespace() as made, made.entered():
        made.veth("tx0", "rx0")
        yield made


@pytest.fixture
def replay(net, tmp_path):
    """Has tcpreplay send frames into rx0."""

    def send(frames, *options):
        net.tcpreplay("tx0", write_capture(tmp_path / "sent.pcap", frames), "--topspeed", *options)

    return send
