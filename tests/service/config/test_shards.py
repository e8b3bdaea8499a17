from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.config.shards import Shard, shard_of


def test_the_hash_never_changes():
    # (65 * 0x9E3779B1 mod 2**32) >> 8 is 0x2C15E5, and "B" adds 66.
    assert shard_of("AB", 4093) == (0x2C15E5 + 66) % 4093
    names = ["MU01", "4001", "AA1J1Q01A1MU0103/LLN0$MS$MSVCB01", "Süd"]
    assert [shard_of(name, 4093) for name in names] == [125, 3566, 1140, 1647]


@pytest.mark.parametrize("pattern", ["MU{:03}", "MU{}", "BAY_1_MU{:04}"])
@pytest.mark.parametrize("count", [2, 3, 4, 5, 8])
def test_numbered_names_spread_evenly(pattern, count):
    shares = Counter(shard_of(pattern.format(n), count) for n in range(1, 129))
    assert max(shares.values()) <= 1.15 * 128 / count


@pytest.mark.parametrize("pattern", ["SUB1MU{0:02}01", "BAY{0:02}MU{0:02}", "IED{0}/LLN0$MSVCB01"])
def test_a_number_inside_the_name_spreads_too(pattern):
    shares = Counter(shard_of(pattern.format(n), 4) for n in range(1, 129))
    assert max(shares.values()) <= 1.5 * 128 / 4


@given(st.text(st.characters(exclude_categories=())), st.integers(1, 12))
def test_every_stream_has_exactly_one_owner(sv_id, count):
    assert sum(Shard(index, count).owns(sv_id) for index in range(count)) == 1


def test_a_shard_is_read_as_it_is_written():
    assert Shard.parse("2/3") == Shard(2, 3)
    assert str(Shard(2, 3)) == "2/3"


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("2/2", "the last is 1/2"),
        ("0/0", "must be 1 to"),
        ("0/5000", "must be 1 to"),
        ("-1/2", "write I/N"),
        ("1", "write I/N"),
        ("a/b", "write I/N"),
    ],
)
def test_a_wrong_shard_is_refused_with_the_remedy(text, remedy):
    with pytest.raises(ValueError, match=remedy):
        Shard.parse(text)
