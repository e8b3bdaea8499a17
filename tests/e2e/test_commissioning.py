"""A generated config in a running service, before its stream has come."""

from tests.protocols.scl.files import scl
from tests.support.browser import Browser
from tests.support.processes import Service
from tests.support.tools import svpmu


def test_a_listed_stream_that_never_came_is_shown_everywhere(tmp_path):
    (tmp_path / "a.scd").write_text(scl(), "utf-8")
    made = svpmu("config", tmp_path / "a.scd", encoding="utf-8")
    (tmp_path / "a.toml").write_text(made.stdout, "utf-8")
    with Service("--config", tmp_path / "a.toml") as service, Browser() as browser:
        assert service.streams()["Süd0"]["state"] == "absent"
        assert [up.value for up in service.metrics().find("svpmu_stream_up", stream="Süd0")] == [0]
        browser.open(service.url)
        browser.wait_for_text("#streams", "Absent")
