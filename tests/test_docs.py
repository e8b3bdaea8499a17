"""The manual keeps up with the product."""

import re
import tomllib
from pathlib import Path

import pytest

from service.config import Settings
from service.config.c37 import C37Settings
from service.config.line import LineSettings
from service.config.network import HttpSettings, MqttSettings
from service.config.streams import ChannelSettings, StreamSettings
from service.engine import Engine
from service.sources.json_block import parse_block

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
MANUAL = "\n".join(PAGES.values())


def test_every_link_leads_to_a_file_and_the_readme_lists_every_page():
    for path, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"
    assert {f"docs/{path.name}" for path in ROOT.glob("docs/*.md")} <= set(
        re.findall(r"docs/[\w-]+\.md", PAGES[ROOT / "README.md"])
    )


@pytest.mark.parametrize(
    "model",
    [
        Settings,
        MqttSettings,
        HttpSettings,
        C37Settings,
        StreamSettings,
        ChannelSettings,
        LineSettings,
    ],
)
def test_every_setting_is_described(model):
    assert [key for key in model.model_fields if not re.search(rf"[`.\[]{key}[`\] ]", MANUAL)] == []


def test_the_examples_are_taken_by_the_product():
    (config,) = re.findall("```toml(.*?)```", PAGES[ROOT / "docs/configuration.md"], re.S)
    listed = Engine(Settings.model_validate(tomllib.loads(config)), live=True).listed
    assert [len(info.channels) for info in listed] == [14, 6]
    block = re.findall("```json(.*?)```", PAGES[ROOT / "docs/topics.md"], re.S)[1]
    assert parse_block("meter", block.encode(), 0).values.shape == (2, 3)
