"""All that a release offered is still offered. Each folder here is named by its commit."""

import importlib.util
import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from optmap_ros.cli.main import optmap
from release import surface
from support.ros import wait_for


@pytest.fixture(
    params=sorted(Path(__file__).parent.glob("*/surface.json")), ids=lambda p: p.parent.name
)
def released(request):
    return {**json.loads(request.param.read_text()), "folder": request.param.parent}


def lost(old, new, path=""):
    """The places where `new` lacks or changes something of `old`."""
    if not isinstance(old, dict) or not isinstance(new, dict):
        return [] if old == new else [f"{path}: {old!r} is now {new!r}"]
    return [fault for key in old for fault in lost(old[key], new.get(key), f"{path}/{key}")]


def assert_takes_every_old_call(old, new, name):
    def positional(arguments):
        return [argument[0] for argument in arguments if argument[1] == "POSITIONAL_OR_KEYWORD"]

    assert positional(new)[: len(positional(old))] == positional(old), name
    defaults = {argument: default for argument, _, default in new}
    for argument, _, default in old:
        assert argument in defaults and default in ("required", defaults[argument]), name
    needed = {a for a, kind, default in new if default == "required" and "VAR" not in kind}
    assert needed <= {argument for argument, _, default in old if default == "required"}, name


def test_python_names_arguments_and_fields(released):
    now = surface.python_names()
    for name, old in released["python"].items():
        assert set(old.get("attributes", ())) <= set(now[name].get("attributes", ())), name
        for method, arguments in old["methods"].items():
            assert_takes_every_old_call(arguments, now[name]["methods"][method], (name, method))


def test_commands_and_flags(released):
    now = surface.commands()
    for verb, flags in released["commands"].items():
        for flag, old in flags.items():
            new = now[verb][flag]
            assert new["values"] == old["values"] and new["repeats"] >= old["repeats"], flag
        needed = {flag for flag, option in now[verb].items() if option["required"]}
        assert needed <= {flag for flag, option in flags.items() if option["required"]}


@pytest.mark.slow
def test_json_keys(released, tmp_path, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)  # pytest keeps its own Ctrl-C.

    def run(*words):
        return CliRunner().invoke(optmap, list(map(str, words)), catch_exceptions=False).stdout

    store = surface.copy_of(released["folder"] / "plain", tmp_path)
    assert lost(released["json"], surface.json_keys(run, store, tmp_path)) == []
    if "newer_json" in released:
        street, packed = surface.street_store(tmp_path), released["folder"] / "map.omap"
        now = surface.newer_json_keys(run, street, packed, tmp_path)
        assert lost(released["newer_json"], now) == []


def test_messages_and_services_are_frozen(released):
    assert lost(released["interfaces"], surface.interfaces()) == []


@pytest.mark.slow
def test_parameters_topics_services_and_diagnostics(released, ros):
    nodes = {name: ros.start(name, min_free_mb=500.0) for name in ("recorder", "server")}
    nodes["player"] = ros.start("player", "/optmap", rate=0.01)
    if "unpacker" in released["nodes"]:
        nodes["unpacker"] = ros.start("unpacker")
    for name, process in nodes.items():
        old = released["nodes"][name]

        def faults(name=name, old=old):
            return lost(old, surface.node(ros, name))

        wait_for(lambda: not faults(), faults)
        keys = set(released["diagnostics"].get(name, ()))
        process.wait_for(lambda keys=keys, process=process: keys <= process.status.keys())


def test_launch_arguments(released):
    file = surface.ROOT / "launch" / "optmap.launch.py"
    if importlib.util.find_spec("launch_ros"):
        specification = importlib.util.spec_from_file_location("optmap_launch", file)
        module = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
        declared = {a.name for a in module.generate_launch_description().get_launch_arguments()}
    else:  # The wheels have no launch, so the names are looked for where they are declared.
        package = surface.ROOT / "optmap_ros"
        files = [file, *package.rglob("launching.py"), *package.rglob("settings.py")]
        text = "".join(source.read_text() for source in files)
        declared = set(re.findall(r'^ +"?(\w+)"?: ', text, re.M))
    assert set(released["launch"]) <= declared
