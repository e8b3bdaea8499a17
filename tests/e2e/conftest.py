import pytest

from tests.support.processes import Mosquitto


@pytest.fixture
def mosquitto():
    with Mosquitto() as broker:
        yield broker
