"""The guides' examples run and print what their pages show, and the docs' links lead somewhere."""

import re
from difflib import SequenceMatcher
from pathlib import Path

import pytest
import yaml

from optmap_ros.nodes.launching import launch_arguments, localize_arguments
from support.guides import EXAMPLE, PAGES, commands, run_example, write_inputs
from support.runs import ROOT

ALL_PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def wordings(text):
    """Its lines without their figures, which vary a little between processors."""
    return {re.sub(r"-?\d[\d,.]*", "0", line) for line in text.splitlines()}


@pytest.mark.slow
def test_the_guides_examples_print_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs(tmp_path)
    for page in PAGES:
        names, ran = {}, 0
        for example in EXAMPLE.finditer(page.read_text()):
            printed, shown = run_example(example, names), example["shown"]
            where = f"{page.name}, which `python -m benchmarks.guides` renews:\n{example['code']}"
            if printed is None:
                assert shown is None, where
                continue
            ran += 1
            assert printed.count("warning:") == (shown or "").count("warning:"), where + printed
            for line in wordings(shown or ""):
                likeness = (SequenceMatcher(None, line, own).ratio() for own in wordings(printed))
                assert max(likeness, default=0) > 0.85, where + printed
        assert ran, page


def test_the_launch_commands_give_only_arguments_that_exist():
    known = {
        "optmap.launch.py": launch_arguments(Path()),
        "localize.launch.py": localize_arguments(),
    }
    examples = [each for page in ALL_PAGES for each in EXAMPLE.finditer(page.read_text())]
    launches = [
        w[3:] for each in examples for w in commands(each) if w[1:3] == ["launch", "optmap"]
    ]
    assert launches
    for file, *arguments in launches:
        assert {argument.partition(":=")[0] for argument in arguments} <= set(known[file])


def test_nav2_listens_to_the_grid_in_the_localizers_default_namespace():
    topic = f"/{localize_arguments()['namespace'][0]}/occupancy_grid"
    nodes = yaml.safe_load((ROOT / "config" / "nav2.yaml").read_text())
    for name in ("global_costmap", "local_costmap"):
        costmap = nodes[name][name]["ros__parameters"]
        assert costmap["static_layer"]["map_topic"] == topic
        assert all("plugin" in costmap[layer] for layer in costmap["plugins"])
