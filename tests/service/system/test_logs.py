import logging

from service.system.logs import MAX_DISTINCT_MESSAGES, QUIET_S, LimitedLog, OnceLog


class Clocked:
    def __init__(self):
        self.now_s = 0
        self.log = LimitedLog(logging.getLogger("test"), lambda: self.now_s)


def test_256_streams_that_start_together_are_each_logged_once(caplog):
    log, messages = Clocked().log, [f"stream MU{n}: locked" for n in range(256)]
    for message in messages + messages:
        log.warn(message, kind="locked")
    assert caplog.messages == messages


def test_a_flood_is_limited_and_counted_and_hides_no_other_kind(caplog):
    rig = Clocked()
    for n in range(MAX_DISTINCT_MESSAGES + 1000):
        rig.log.warn(f"no room for {n}", kind="full")
    rig.log.warn("late", kind="late")
    rig.now_s = QUIET_S
    rig.log.warn("no room", kind="full")
    assert caplog.messages[MAX_DISTINCT_MESSAGES:] == ["late", "no room (and 1000 more like it)"]


def test_unreadable_input_is_logged_once_however_it_varies(caplog):
    log = Clocked().log
    for n in range(100):
        log.warn(f"the frame ends at byte {n}", kind="truncated")
    assert caplog.messages == ["the frame ends at byte 0"]


def test_each_message_has_its_own_quiet_time(caplog):
    rig = Clocked()
    for share, message in [(0, "a"), (0.9, "b"), (1, "a"), (1.8, "b"), (1.9, "b")]:
        rig.now_s = share * QUIET_S
        rig.log.warn(message)
    assert caplog.messages == ["a", "b", "a", "b (and 1 more like it)"]


def test_a_file_repeats_no_warning_and_limits_only_those_of_a_kind(caplog):
    log = OnceLog()
    for n in [*range(10), *range(10)]:
        log.warn(f"scl {n}")
        log.warn(f"frame {n}", kind="malformed")
    assert [m for m in caplog.messages if "scl" in m] == [f"scl {n}" for n in range(10)]
    assert caplog.messages.count("frame 4 (more like it are not shown)") == 1
    assert len(caplog.messages) == 15
