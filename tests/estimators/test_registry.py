import pytest

import estimators
from estimators import EstimatorError, Sampling


def test_every_promised_name_is_registered_with_advice():
    promised = (
        "robust robust-p p-class m-class sardari guo guo-sim1 guo-sim2 guo-sim3 aghasi kang lu "
        "ibrahim dft half-dft cosine mimic-dft mimic-half-dft les four-sample"
    )
    assert sorted(estimators.names()) == sorted(promised.split())
    for name in estimators.names():
        assert estimators.lookup(name.upper()).name == name
        assert estimators.lookup(name).advice.endswith(".")


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (" DFT ", "dft"),
        ("Lu: K = 8", "lu:k=8"),
        ("lu:k=4.0", "lu"),
        ("mimic-dft:time_constant_ms=50", "mimic-dft"),
        ("mimic-dft:time_constant_ms=3e1", "mimic-dft:time_constant_ms=30"),
        ("mimic-dft:time_constant_ms=33.25", "mimic-dft:time_constant_ms=33.25"),
    ],
)
def test_a_spec_has_one_canonical_spelling(spec, expected):
    assert estimators.canonical(spec) == expected
    assert estimators.canonical(expected) == expected


def test_parameters_are_listed_with_their_defaults_and_reach_the_method():
    assert estimators.parameters("sardari") == {"m": 13}
    assert estimators.parameters("dft") == {}
    assert estimators.create("GUO:harmonic=3", Sampling()).harmonic == 3


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("fft", "unknown estimator 'fft': choose from .*aghasi"),
        ("", "unknown estimator ''"),
        ("dft:k=2", "dft has no parameters"),
        ("lu:", "write lu:key=value"),
        ("lu:8", "write lu:key=value, with keys from k"),
        ("lu:sets=8", "no parameter 'sets': choose from k"),
        ("lu:k=8,k=4", "set twice"),
        ("lu:k=2.5", "must be a whole number"),
        ("lu:k=1e400", "must be a whole number"),
        ("lu:k=3", "choose k from 2, 4, 5, 8, 10, 16, 20$"),
        ("mimic-dft:time_constant_ms=nan", "must be a number"),
        ("mimic-dft:time_constant_ms=0", "must be above 0"),
        ("sardari:m=12", "must be odd and from 3 to 39"),
        ("guo:harmonic=40", "from 1 to 39"),
        ("guo-sim3:harmonic=0", "from 1 to 39"),
        ("les:harmonics=40", "from 1 to 39"),
    ],
)
def test_a_wrong_spec_is_refused_with_the_choices(spec, message):
    with pytest.raises(EstimatorError, match=message):
        estimators.create(spec, Sampling())
