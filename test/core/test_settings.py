import re
from dataclasses import asdict, fields

import pytest
import yaml

from optmap_ros import OptMapError
from optmap_ros.core.settings import METHOD_NAMES, RecorderSettings, ServerSettings
from optmap_ros.select.methods import METHODS
from support.runs import ROOT

DEFINITIONS = {f.name: f for kind in (RecorderSettings, ServerSettings) for f in fields(kind)}


def test_the_config_file_holds_every_default():
    config = yaml.safe_load((ROOT / "config" / "optmap.yaml").read_text())["/**"]["ros__parameters"]
    assert config == {**asdict(RecorderSettings()), **asdict(ServerSettings())}


def test_the_manual_lists_every_setting_with_its_default():
    rows = re.findall(
        r"^\| `(\w+)` \| `(.*?)` \| (.*) \|$", (ROOT / "docs/settings.md").read_text(), re.M
    )
    assert {name: yaml.safe_load(default) for name, default, _ in rows} == {
        name: definition.default for name, definition in DEFINITIONS.items()
    }
    assert all(text.startswith(DEFINITIONS[name].metadata["help"]) for name, _, text in rows)


def test_every_method_can_be_named():
    assert tuple(METHODS) == METHOD_NAMES


def test_an_integer_will_do_for_a_float():
    assert isinstance(RecorderSettings(pose_timeout=3).pose_timeout, float)


@pytest.mark.parametrize("value", [0, float("nan"), "3", True])
def test_an_error_gives_the_name_and_the_range(value):
    with pytest.raises(OptMapError, match="pose_timeout must be a number from 0.1 to 3,600"):
        RecorderSettings(pose_timeout=value)


def test_rviz_shows_the_latched_topics():
    rviz = yaml.safe_load((ROOT / "config" / "optmap.rviz").read_text())
    shown = {
        display["Topic"]["Value"]: display["Topic"]["Durability Policy"]
        for display in rviz["Visualization Manager"]["Displays"]
        if display["Enabled"] and "Topic" in display
    }
    topics = ("map", "poses", "markers", "changes")
    assert shown == {f"/optmap/{topic}": "Transient Local" for topic in topics}
