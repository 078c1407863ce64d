"""What the launch files decide, without `launch`.

`ros2 launch` runs under the system's Python, outside any virtual environment. So this imports
only what every ROS 2 has: the standard library, NumPy and PyYAML.
"""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import Field, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import user_path
from optmap_ros.core.presets import PRESETS, Preset
from optmap_ros.core.settings import RecorderSettings, ServerSettings
from optmap_ros.localization.settings import localizer_fields
from optmap_ros.store.folder import lock
from optmap_ros.store.index import frame_of, meta_of
from optmap_ros.store.runs import served_run

Nodes = dict[str, Sequence["Field[Any]"]]  # Each one's settings.
_MAPPING: Nodes = {"recorder": fields(RecorderSettings), "server": fields(ServerSettings)}
_LOCALIZING: Nodes = {"localizer": localizer_fields()}
_TRUE, _FALSE = ("true", "1", "yes", "on"), ("false", "0", "no", "off", "")


def _arguments(nodes: Nodes) -> dict[str, tuple[str, str]]:
    return {
        "namespace": ("optmap", "Of the nodes; one for each robot."),
        "config": ("", "A parameter file. Arguments override it."),
        "rviz": ("false", "Start RViz 2."),
        "use_sim_time": ("", "Follow /clock."),
        **{each.name: ("", each.metadata["help"]) for own in nodes.values() for each in own},
    }


def launch_arguments(shipped_config: Path) -> dict[str, tuple[str, str]]:
    """Each argument's default and help."""
    return _arguments(_MAPPING) | {
        "config": (str(shipped_config), "A parameter file. Arguments override it."),
        "record": ("true", "false starts the server alone, on a finished store."),
        "fixed_frame": ("", "RViz's fixed frame. Empty: the store's or the preset's, or odom."),
    }


def localize_arguments() -> dict[str, tuple[str, str]]:
    return _arguments(_LOCALIZING)


class _Plan:
    """`given` holds the text of every launch argument."""

    def __init__(self, given: Mapping[str, str], settings: Nodes, known: Iterable[str]) -> None:
        self._given, self._settings, self._known = given, settings, list(known)
        self.namespace = "/" + given["namespace"].strip("/")
        self.shows_rviz = self._is_true("rviz")
        self.clock = (
            {"use_sim_time": self._is_true("use_sim_time")} if given["use_sim_time"] else {}
        )
        self._configured = self._read_config(user_path(given["config"])) if given["config"] else {}

    def in_namespace(self, name: str) -> str:
        return f"{self.namespace.rstrip('/')}/{name}"

    def fixed_frame(self) -> str:
        raise NotImplementedError

    def node_options(self, node: str) -> dict[str, Any]:
        return {
            "package": "optmap",
            "executable": node,
            "name": node,
            "namespace": self.namespace,
            "parameters": [self.parameter_file(node)],
            "output": "screen",
            "sigterm_timeout": "30",  # Time to drain a full queue.
        }

    def rviz_options(self, config: Path) -> dict[str, Any]:
        return {
            "package": "rviz2",
            "executable": "rviz2",
            "arguments": ["-d", str(config), "-f", self.fixed_frame()],
            "remappings": self.remappings(config),
            "parameters": [self.clock] if self.clock else None,
        }

    def parameter_file(self, node: str) -> str:
        """The config and the arguments in one file.

        launch would write 08 unquoted, which is text to PyYAML but a number to rcl. And where two
        files give a parameter, rcl keeps a whole number even if the later one has a fraction.
        """
        section = {self.in_namespace(node): {"ros__parameters": self._parameters(node)}}
        with tempfile.NamedTemporaryFile("w", suffix=".yaml", delete=False) as stream:
            yaml.dump(section, stream, _QuotingDumper)
        return stream.name

    def remappings(self, rviz_config: Path) -> list[tuple[str, str]]:
        topics = sorted(set(re.findall(r"Value: /optmap/(\w+)", rviz_config.read_text())))
        return [(f"/optmap/{topic}", self.in_namespace(topic)) for topic in topics]

    def warnings(self) -> Iterator[str]:
        """Names may be meant for other nodes, so only near misses are doubted."""
        configured = {name for values in self._configured.values() for name in values}
        for name in sorted({*self._given, *configured} - {*self._known}):
            for meant in get_close_matches(name, self._known, 1, 0.85):
                yield f"warning: {name} is not a setting and has no effect; did you mean {meant}?"

    def _is_true(self, name: str) -> bool:
        text = self._given[name].lower()
        if text not in _TRUE + _FALSE:
            raise OptMapError(f"{name} must be true or false, not {self._given[name]!r}")
        return text in _TRUE

    def _read_config(self, path: Path) -> dict[str, dict[str, Any]]:
        try:
            sections = list(_sections(yaml.safe_load(path.read_bytes())))
        except OSError as error:
            raise OptMapError(f"cannot read the config {path}: {error.strerror}") from error
        except yaml.YAMLError as error:
            cause = " ".join(str(error).split())
            raise OptMapError(f"the config {path} is not YAML: {cause}") from error
        configured: dict[str, dict[str, Any]] = {}
        for pattern, values in sections:
            for node in self._settings:
                if _matches(pattern, self.in_namespace(node)):
                    configured.setdefault(node, {}).update(values)
        if not configured:
            names = " or ".join(map(self.in_namespace, self._settings))
            raise OptMapError(
                f"the config {path} has no ros__parameters for {names}; put them under /**"
            )
        return configured

    def _parameters(self, node: str) -> dict[str, Any]:
        values: dict[str, Any] = {
            "map" if node == "localizer" else "store": ""
        }  # rcl refuses an empty section.
        values |= self._configured.get(node, {}) | self.clock
        if node == "server" and self.shows_rviz and not values.get("auto_k"):
            values["auto_k"] = -1  # Else RViz shows nothing until a call.
        for setting in self._settings[node]:
            if text := self._given[setting.name]:
                values[setting.name] = text
            if isinstance(values.get(setting.name), str) and not isinstance(setting.default, str):
                values[setting.name] = _parsed(values[setting.name])
        return values

    def _value(self, node: str, name: str) -> Any:
        defaults = {setting.name: setting.default for setting in self._settings[node]}
        return (defaults | self._parameters(node)).get(name)


class LocalizePlan(_Plan):
    def __init__(self, given: Mapping[str, str]) -> None:
        super().__init__(given, _LOCALIZING, localize_arguments())
        if not self._value("localizer", "map"):
            raise OptMapError("give the map to localise in, as map:=PATH")

    def fixed_frame(self) -> str:
        return str(self._value("localizer", "map_frame"))


class LaunchPlan(_Plan):
    def __init__(self, given: Mapping[str, str]) -> None:
        super().__init__(given, _MAPPING, launch_arguments(Path()))
        self.nodes = list(_MAPPING) if self._is_true("record") else ["server"]

    def refuse_second_recorder(self) -> None:
        """Before anything starts, so that no second server answers beside the first."""
        if "recorder" in self.nodes:
            with suppress(OSError):  # A new or unwritable store is for the recorder to judge.
                lock(self._store("recorder"), ".recorder.lock").close()

    def fixed_frame(self) -> str:
        stored = self._stored_frame()
        is_new_run = "recorder" in self.nodes and not self._value("recorder", "append")
        preset = PRESETS.get(self._value("recorder", "preset"))
        expected = self._value("recorder", "world_frame") or (preset and preset.frame)
        likeliest = (expected or stored) if is_new_run else (stored or expected)
        if "recorder" in self.nodes and self._value("recorder", "optimize"):
            likeliest = self._value("recorder", "map_frame")
        return str(self._given["fixed_frame"] or likeliest or Preset().frame)

    def _store(self, node: str) -> Path:
        stores = user_path(os.environ.get("ROS_HOME") or "~/.ros") / "optmap" / "stores"
        default = stores / self.namespace.strip("/").replace("/", "_")
        return user_path(str(self._value(node, "store") or default))

    def _stored_frame(self) -> str | None:
        run, follows = (self._value("server", name) for name in ("run", "follow"))
        try:
            meta = meta_of(served_run(self._store("server"), run, follows))
            unnamed = None if "recorder" in self.nodes else "map"  # As the server calls it.
            return frame_of(meta) or unnamed
        except (OptMapError, OSError):  # The server says what is wrong with it.
            return None


class _QuotingDumper(yaml.SafeDumper):
    """Puts all text in quotes."""


_QuotingDumper.add_representer(
    str, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", text, '"')
)


def _parsed(text: str) -> Any:
    """A number, a truth value or a list of numbers. Other text is for the node to refuse."""
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    with suppress(yaml.YAMLError, TypeError, ValueError):
        value = yaml.safe_load(text)
        if isinstance(value, list) and value:
            return [float(item) for item in value]
        if isinstance(value, bool | int | float):
            return value
    return text


def _sections(tree: Any, name: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Each pattern of node names, which may be nested, with its parameters."""
    for key, branch in tree.items() if isinstance(tree, dict) else ():
        if key != "ros__parameters":
            yield from _sections(branch, f"{name}/{str(key).strip('/')}")
        elif isinstance(branch, dict):
            yield name, {str(parameter): value for parameter, value in branch.items()}


def _matches(pattern: str, node: str) -> bool:
    wildcards = {"**": r"(/\w+)*", "*": r"/\w+"}
    parts = (wildcards.get(part, "/" + re.escape(part)) for part in pattern.split("/") if part)
    return re.fullmatch("".join(parts), node) is not None
