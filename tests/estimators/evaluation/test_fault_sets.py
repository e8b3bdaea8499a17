import numpy as np
import pytest

from estimators import Sampling, create
from estimators.evaluation.fault_sets import FAULT_SETS, Conditions, FaultSet


@pytest.fixture(scope="module")
def fault_sets():
    return [FaultSet(FAULT_SETS[name], Sampling()) for name in ("clean", "noisy", "field")]


# From a separate implementation of the methods and the fault sets, on other random cases.
@pytest.mark.parametrize(
    ("name", "percents"),
    [
        ("dft", [19.9, 19.8, 21.7]),
        ("mimic-dft", [3.9, 3.8, 4.2]),
        ("sardari", [0, 22.6, 73.8]),
        ("guo", [0, 4.2, 5.7]),
        ("guo-sim1", [5.0, 5.5, 6.1]),
        ("guo-sim2", [1.4, 112, 112]),
        ("guo-sim3", [5.1, 5.0, 5.5]),
        ("aghasi", [0, 0.36, 5.3]),
        ("kang", [0, 13.8, 15.1]),
        ("lu", [0, 10.7, 11.6]),
        ("ibrahim", [5.8, 5.8, 6.3]),
        ("p-class", [2.4, 2.4, 2.6]),
    ],
)
def test_scores_agree_with_an_independent_implementation(fault_sets, name, percents):
    method = create(name, Sampling())
    assert [100 * fault_set.score(method) for fault_set in fault_sets] == pytest.approx(
        percents, 0.05, 1e-6
    )


def test_a_seed_gives_the_same_cases_at_any_length_and_another_seed_others():
    def samples(count, seed):
        return FaultSet(FAULT_SETS["field"], Sampling(), 5, seed).samples(count)[:, :50]

    np.testing.assert_allclose(samples(50, 1), samples(300, 1), atol=1e-12)
    assert not np.allclose(samples(50, 1), samples(50, 2), atol=0.1)


def test_a_fault_current_starts_from_zero():
    fault_set = FaultSet(Conditions(transformer_offset=0.2), Sampling(), 50)
    np.testing.assert_allclose(fault_set.samples(10)[:, 0], 0, atol=1e-12)


def test_the_truth_follows_a_frequency_off_nominal():
    fault_set = FaultSet(Conditions((1e-3, 1e-3), frequency_error_hz=0.5), Sampling(), 20)
    assert fault_set.errors(create("p-class", Sampling()), cycles=10).max() < 1e-3
    assert np.abs(np.diff(fault_set.truth(80, 801)[:, ::800])).max() > 0.4
