import json

import numpy as np
import pytest

from protocols.errors import DecodeError
from service.sources.json_block import parse_block
from tests.support.streams import START_S, Run


def payload(first=0, count=100, **changes):
    times_s = (first + np.arange(count)) / 4000
    wave = np.sqrt(2) * np.cos(2 * np.pi * 50 * times_s + 0.5)
    block = {
        "sample_rate_hz": 4000,
        "time": START_S + times_s[0],
        "synchronised": True,
        "channels": {"Va": (230 * wave).tolist(), "Ia": (5 * wave).tolist(), "probe": [0] * count},
    }
    return json.dumps(block | changes)


def parse(text, encoding="utf-8"):
    return parse_block("meter", text.encode(encoding), 0)


def test_blocks_give_phasors_at_their_own_time():
    run = Run(live=True)
    for first in range(0, 2000, 100):
        run.block(parse(payload(first)))
    rows = run["meter"]
    assert (rows.time_s[0], set(rows.synch)) == (0.02, {2})
    np.testing.assert_allclose(rows.phasors, [np.exp(0.5j) * np.array([5, 230, 0])] * 24, atol=1e-3)
    kinds = [(channel.name, channel.kind) for channel in run.engine.infos()[0].channels]
    assert kinds == [("Ia", "current"), ("Va", "voltage"), ("probe", "unknown")]


def test_a_repeated_block_changes_nothing_and_a_lost_one_gives_invalid_reports():
    run = Run(live=True, nominal=50)
    for first in [0, 100, 200, 200, 300, 400, 600, 700, 800, 900]:
        run.block(parse(payload(first)))
    rows = run["meter"]
    assert rows.time_s[~rows.valid].tolist() == [0.12, 0.14, 0.16]
    assert run.engine.rejected == {"duplicate": 1}


def test_null_is_a_missing_sample():
    block = parse(payload(channels={"Ia": [1, None, 3.5]}))
    np.testing.assert_array_equal(block.values, [[1, np.nan, 3.5]])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_block_as_people_save_it_gives_the_same(encoding):
    typed = payload().replace("time", "Time").replace("Va", "VA").replace(", ", ",\r\n")
    plain, saved = parse(payload()), parse(typed, encoding)
    assert (saved.channels, saved.first_index) == (plain.channels, plain.first_index)
    np.testing.assert_array_equal(saved.values, plain.values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not JSON"),
        ("[]", "the block: this must be a table"),
        (payload(tme=1), "tme: unknown key; did you mean time?"),
        (payload(time=True), "time: "),
        (payload(time=START_S + 0.0001), "time: samples must lie at"),
        (payload(sample_rate_hz=10**9), "sample_rate_hz: "),
        (payload(channels={"Ia": [1], "Ib": [1, 2]}), "same number of samples"),
        (payload(channels={"Ia": [1], "IA": [2]}), "given twice"),
        (payload(channels={"Ia": ["1"]}), "channels.Ia: each sample"),
        (payload(channels={"Ia": [10**400]}), "channels.Ia: each sample"),
        (payload(channels={str(n): [1] for n in range(129)}), "channels: "),
        ("[" * 500_000, "nested too deeply"),
        (" " * (3 << 20), "may have 2 MB"),
    ],
    ids=range(13),
)
def test_a_bad_block_is_refused_with_its_cause_and_key(text, message):
    with pytest.raises(DecodeError) as refusal:
        parse(text)
    assert message in str(refusal.value)


@pytest.mark.parametrize(("zeros", "unit"), [(3, "milliseconds"), (9, "nanoseconds")])
def test_a_time_in_another_unit_is_named(zeros, unit):
    block = {"sample_rate_hz": 4000, "time": 1_700_000_000 * 10**zeros, "channels": {"Ia": [1]}}
    with pytest.raises(DecodeError, match=f"time: it looks like {unit}"):
        parse_block("s", json.dumps(block).encode(), 0)
