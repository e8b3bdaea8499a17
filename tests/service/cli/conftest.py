import logging

import pytest

from tests.support.cli import command_line


@pytest.fixture
def cli(capsys):
    handlers = logging.root.handlers[:]
    yield command_line(capsys)
    logging.root.handlers[:] = handlers
