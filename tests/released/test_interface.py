"""Whatever the released commit offered is still there. An addition passes; a removal fails.

The files in data/ are the record of that commit: never edit them to make a test pass.
"""

import json
import logging
import subprocess
import sys

import pytest

from service.engine.truth import Truth
from tests.released import observe


@pytest.fixture(autouse=True)
def _keep_log_handlers():
    handlers = logging.root.handlers[:]
    yield
    logging.root.handlers[:] = handlers


def released(name):
    lines = set((observe.DATA / f"{name}.txt").read_text().splitlines())
    assert lines
    return lines


def missing(name, lines):
    return sorted(released(name) - lines)


def test_every_command_and_flag_is_kept():
    assert missing("commands", observe.commands()) == []


def test_every_config_key_is_read_as_it_was():
    assert missing("config", observe.config()) == []


def test_the_estimators_package_keeps_its_names_signatures_and_methods():
    assert missing("python", observe.python()) == []


def test_csv_columns_and_the_json_keys_of_commands_are_kept(tmp_path):
    assert missing("files", observe.files(tmp_path)) == []


def test_the_json_keys_of_loadtest_are_kept():
    assert missing("loadtest", observe.loadtest()) == []


def test_the_json_keys_of_a_search_are_kept():
    assert missing("search", observe.search()) == []


def test_the_topics_of_a_shard_are_kept(tmp_path):
    assert missing("shard", observe.shard(tmp_path)) == []


def test_routes_topics_their_json_keys_and_metrics_are_kept(tmp_path):
    assert missing("service", observe.service(tmp_path, released("service"))) == []


def test_a_stored_truth_file_loads_whole():
    stored = (observe.DATA / "fault.truth.json").read_bytes()
    assert Truth.parse(stored).model_dump(mode="json", exclude_unset=True) == json.loads(stored)


@pytest.mark.parametrize("package", ["estimators", "protocols"])
def test_the_library_packages_import_by_themselves(package):
    subprocess.run([sys.executable, "-c", f"import {package}"], check=True, timeout=60)
