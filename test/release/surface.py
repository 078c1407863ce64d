"""What the code offers to programs, as plain values that can be recorded and compared."""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import click
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python

import optmap_ros
from optmap_ros.cli.main import optmap
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.sensors import Sensor

ROOT = Path(__file__).parents[2]


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    is_plain = value is None or isinstance(value, bool | int | float | str | tuple)
    return repr(value) if is_plain else "optional"


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, _default(p.default)] for p in parameters if p.name[0] != "_"]


def _class(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("optmap_ros")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names |= {name for name in ("__init__", "__enter__") if any(name in vars(b) for b in own)}
    methods = {name for name in names if inspect.isfunction(getattr(kind, name))}
    return {
        "methods": {name: _arguments(getattr(kind, name)) for name in sorted(methods)},
        "attributes": sorted(name for name in {*names, *fields} - methods if name[0] != "_"),
    }


def python_names():
    found = {name: getattr(optmap_ros, name) for name in optmap_ros.__all__}
    return {
        name: _class(value) if inspect.isclass(value) else {"methods": {name: _arguments(value)}}
        for name, value in found.items()
    }


def commands():
    return {
        verb: {
            flag: {
                "values": 0 if getattr(option, "is_flag", False) else option.nargs,
                "repeats": bool(option.multiple),
                "required": bool(option.required),
            }
            for place, option in enumerate(command.params)
            for flag in (option.opts if isinstance(option, click.Option) else [f"argument {place}"])
        }
        for verb, command in optmap.commands.items()
    }


def json_keys(run, store, folder):
    """`run` takes a command's words and returns what it printed."""
    new = folder / "new.store"
    lines = {
        "distill": ["distill", store, "-k", 3, "--save-scans", folder / "scans"],
        "ingest": ["ingest", folder / "scans", "--store", new],
        "info": ["info", store, "--verify"],
        "changes": ["changes", store, new],
        "evaluate": ["evaluate", store, "-k", 2],
    }
    printed = {verb: json.loads(run(*words, "--json")) for verb, words in lines.items()}
    printed["methods"] = printed["evaluate"]["ratios"]
    return _kinds(printed)


def _kinds(printed):
    return {
        verb: {key: type(value).__name__ for key, value in answer.items()}
        for verb, answer in printed.items()
    }


def newer_json_keys(run, store, packed, folder):
    """Of the commands that came with the second release. `store` is a sound run in a street."""
    scan = folder / "scan.bin"
    next(optmap_ros.distill(store, 1).scans()).tofile(scan)
    lines = {
        "check": ["check", store],
        "locate": ["locate", store, scan],
        "align": ["align", store, store],
        "unpack": ["unpack", packed],
    }
    return _kinds({verb: json.loads(run(*words, "--json")) for verb, words in lines.items()})


def street_store(folder):
    run = dataclasses.replace(scenarios.street(step=4.0), sensor=Sensor(24, 240, (-22, 18)))
    run.record(folder / "street")
    return folder / "street"


def interfaces():
    files = [*ROOT.glob("msg/*.msg"), *ROOT.glob("srv/*.srv")]
    return {str(file.relative_to(ROOT)): file.read_text() for file in sorted(files)}


def node(ros, name):
    """Of a running node in /optmap."""

    def call(kind, service, **fields):
        return ros.call(kind, f"/optmap/{name}/{service}", kind.Request(**fields))

    names = call(ListParameters, "list_parameters").result.names
    names = [n for n in names if n not in ("start_type_description_service", "use_sim_time")]
    values = call(GetParameters, "get_parameters", names=names).values
    details = call(DescribeParameters, "describe_parameters", names=names).descriptors
    graph = {
        "publishes": ros.node.get_publisher_names_and_types_by_node,
        "subscribes": ros.node.get_subscriber_names_and_types_by_node,
        "serves": ros.node.get_service_names_and_types_by_node,
    }
    return {
        "parameters": {n: parameter_value_to_python(v) for n, v in zip(names, values, strict=True)},
        "live": {detail.name: True for detail in details if not detail.read_only},
        **{
            role: {
                topic: types
                for topic, types in listing(name, "/optmap")
                if not types[0].startswith(("rcl_interfaces", "type_description"))
            }
            for role, listing in graph.items()
        },
    }


def copy_of(store, folder):
    """Even reading a store leaves SQLite's side files in it."""
    return shutil.copytree(store, folder / store.name)
