import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estimators
from estimators.base import EstimatorError, Sampling
from estimators.distance.element import LOOPS, DistanceElement, Zone
from estimators.evaluation.line import FAULT_TYPES
from estimators.evaluation.scenarios import PHASE_ROWS, line_fault, steady

# Aghasi and Jalilian's table I, for 100 km at 60 Hz.
ZONE = Zone(3.06 + 36.19j, 30.4 + 135.72j)
INCEPTION = 480


@pytest.fixture(scope="module")
def robust():
    return estimators.create("robust", Sampling(80, 60, 60))


@pytest.fixture(scope="module")
def decide(robust):
    return lambda samples: DistanceElement(ZONE, robust).feed(0, samples)


def fault(**arguments):
    """Six cycles of load, then a fault within a cycle of INCEPTION."""
    return line_fault(**{"seconds": 0.25, **arguments}).samples[PHASE_ROWS]


def load(**arguments):
    return steady(nominal_hz=60, seconds=0.25, **arguments).samples[PHASE_ROWS]


def types(decisions):
    return [decision.type for decision in decisions]


def test_residual_compensation_gives_an_earth_fault_its_positive_sequence_impedance():
    # A radial line fed in phase A only has the self-impedance (Z0 + 2·Z1) / 3.
    volts = 1000 * 0.6 * (30.4 + 135.72j + 2 * (3.06 + 36.19j)) / 3
    ohms = ZONE.impedances(np.array([1000, 0, 0, volts, 4e5, 4e5]))
    assert ohms[LOOPS.index("AG")] == pytest.approx(0.6 * (3.06 + 36.19j))
    assert np.isnan(ohms[LOOPS.index("BC")])


@pytest.mark.parametrize(
    ("channel", "known"), [(0, ["BC"]), (3, ["BG", "CG", "BC"]), (5, ["AG", "BG", "AB"])]
)
def test_an_unknown_phasor_spoils_only_the_loops_that_need_it(channel, known):
    phasors = np.outer([1000, 3e5], np.exp(-2j * np.pi / 3 * np.arange(3))).ravel()
    phasors[channel] = np.nan
    ohms = dict(zip(LOOPS, ZONE.impedances(phasors), strict=True))
    assert {loop: z for loop, z in ohms.items() if not np.isnan(z)} == pytest.approx(
        dict.fromkeys(known, 300)
    )


def test_the_zone_is_a_circle_through_the_origin_and_the_reach():
    ohms = np.array([33.9j, 34.1j, 16.9 + 17j, 17.1 + 17j, -1j, -3j])
    assert list(Zone(40j, 120j).contains(ohms)) == [True, False, True, False, True, False]


@pytest.mark.parametrize("wrong", [{"z1_ohm": 3}, {"z0_ohm": -1 + 9j}, {"reach": float("nan")}])
def test_impossible_settings_are_refused(wrong):
    with pytest.raises(EstimatorError, match=next(iter(wrong))):
        Zone(**{"z1_ohm": 40j, "z0_ohm": 120j, **wrong})


@pytest.mark.parametrize("position", [0, 0.33, 0.78])
@pytest.mark.parametrize("fault_type", FAULT_TYPES)
def test_a_cleared_fault_is_reported_once_with_its_loop_and_place(decide, fault_type, position):
    decisions = decide(fault(fault_type=fault_type, position=position, open_after_s=0.08))
    assert types(decisions) == ["pickup", "trip", "dropout"]
    _, trip, dropout = decisions
    if not fault_type.startswith("abc"):
        assert trip.loop == dropout.loop == fault_type[:2].upper()
    assert dropout.settled
    assert dropout.distance == pytest.approx(position, abs=0.02)


def test_a_fault_that_takes_all_the_voltage_stays_tripped_after_the_memory_has_gone(decide):
    samples = fault(fault_type="abcg", position=0, resistance_ohm=0, seconds=0.5)
    assert types(decide(samples)) == ["pickup", "trip"]


@pytest.mark.parametrize("fault_type", ["ag", "bc", "cag", "abc"])
def test_a_fault_behind_the_relay_never_trips_nor_does_its_clearing(decide, fault_type):
    for ohms, angle_deg in itertools.product([0, 2], [10, 70, 130]):
        samples = fault(
            fault_type=fault_type,
            position=0,
            reverse=True,
            resistance_ohm=ohms,
            inception_deg=angle_deg,
            fault_lasts_s=0.08,
        )
        assert "trip" not in types(decide(samples))


@pytest.mark.parametrize("fault_type", ["bg", "ca", "abg", "abcg"])
def test_opening_and_reclosing_for_a_fault_beyond_the_zone_never_trips(decide, fault_type):
    for angle_deg in (10, 70, 130):
        samples = fault(
            fault_type=fault_type,
            position=0.9,
            inception_deg=angle_deg,
            open_after_s=0.06,
            fault_lasts_s=0.1,
            reclose_after_s=0.2 + angle_deg / 21600,
            seconds=0.45,
        )
        assert "trip" not in types(decide(samples))


def test_reclosing_onto_the_fault_trips_again(decide):
    samples = fault(open_after_s=0.05, reclose_after_s=0.2, seconds=0.4)
    assert types(decide(samples)) == ["pickup", "trip", "dropout", "pickup", "trip"]


@pytest.mark.parametrize("frequency_hz", [57, 60, 62])
def test_heavy_load_causes_no_decision(decide, frequency_hz):
    assert decide(load(frequency_hz=frequency_hz, current_a=6000)) == []


def test_a_dead_line_causes_no_decision(decide):
    assert decide(np.zeros((6, 2000))) == []
    assert decide(np.random.default_rng(1).normal(0, [[20]] * 3 + [[200]] * 3, (6, 2000))) == []


@pytest.mark.parametrize("channels", [[3], [4, 5], [3, 4, 5]])
@pytest.mark.parametrize("left", [0, 0.02])
def test_losing_the_voltage_under_load_is_not_a_fault(decide, channels, left):
    samples = load(frequency_hz=60.3, current_a=2000)
    samples[channels, INCEPTION:] *= left
    assert decide(samples) == []


def test_a_gap_does_not_turn_a_lost_voltage_into_a_fault(decide):
    samples = load(current_a=2000)
    samples[3:, 200:] *= 0.02
    samples[0, 700] = np.nan
    assert decide(samples) == []


def test_a_gap_just_before_a_fault_does_not_hide_it(decide):
    samples = fault(position=0.8)
    samples[:, INCEPTION - 40 :: 1000] = np.nan
    assert types(decide(samples)) == ["pickup", "trip"]


@pytest.mark.parametrize("length", [1, 4, 1000])
def test_a_current_channel_that_jumps_to_full_scale_is_not_a_fault(decide, length):
    for start in range(INCEPTION, INCEPTION + 80, 20):
        samples = load()
        samples[1, start : start + length] = 2.1e6
        assert decide(samples) == []


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("channel", range(6))
def test_a_fault_seen_through_invalid_data_causes_no_decision(decide, channel, value):
    samples = fault(fault_type="abcg")
    samples[channel, INCEPTION::60] = value
    assert decide(samples) == []


def test_a_fault_already_present_when_the_samples_begin_trips(decide):
    assert types(decide(fault()[:, 800:])) == ["pickup", "trip"]


def test_a_jump_in_time_drops_out_and_joins_no_window_across_it(robust):
    element = DistanceElement(ZONE, robust)
    samples = fault()
    element.feed(0, samples)
    (dropout,) = element.feed(5000, samples[:, :80])
    assert (dropout.type, dropout.index) == ("dropout", 1199)
    assert np.isnan(element.impedances()).all()


@pytest.fixture(scope="module")
def two_faults():
    samples = fault(fault_type="bcg", open_after_s=0.04, reclose_after_s=0.12, seconds=0.3)
    samples[1, 700] = np.nan
    return samples


@settings(max_examples=20)
@given(cuts=st.lists(st.integers(0, 1440), max_size=200))
def test_cutting_the_samples_into_pieces_changes_nothing(robust, decide, two_faults, cuts):
    element = DistanceElement(ZONE, robust)
    edges = itertools.pairwise([0, *sorted(cuts), 1440])
    pieces = [d for start, end in edges for d in element.feed(start, two_faults[:, start:end])]
    whole = decide(two_faults)
    assert types(whole).count("trip") == 2
    assert [(d.type, d.index, d.loop) for d in pieces] == [(d.type, d.index, d.loop) for d in whole]
    assert [d.impedance_ohm for d in pieces] == pytest.approx([d.impedance_ohm for d in whole])


def test_a_healthy_line_never_runs_the_estimator(robust, monkeypatch):
    monkeypatch.setattr(type(robust), "estimate", lambda *_: pytest.fail("estimated"))
    assert DistanceElement(ZONE, robust).feed(0, load()) == []
