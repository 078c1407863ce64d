"""Every setting with its default, range and help: the source of ROS parameters and CLI options."""

import re
from array import array
from contextlib import suppress
from dataclasses import KW_ONLY, Field, dataclass, field, fields
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.georeference import parse_crs
from optmap_ros.core.limits import MAX_CONSTRAINTS, MAX_MAP_POINTS, MAX_RANGE, MIN_VOXEL_SIZE
from optmap_ros.core.presets import PRESETS

METHOD_NAMES = (
    *("optmap", "coverage", "paper", "sieve", "greedy", "ebc", "descriptor-coverage"),
    *("random", "even-metres", "farthest-point", "even-descriptor", "localization"),
)
MAX_POSE_GAP = 2.0
_LISTS = (list, tuple, array, np.ndarray)
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def setting(
    default: Any,
    text: str,
    between: tuple[float, float] | None = None,
    choices: tuple[str, ...] = (),
    live: bool = False,
) -> Any:
    """`live` settings may change while the node runs."""
    details = {"help": text, "between": between, "choices": choices, "live": live}
    return field(default=default, metadata=details)


def allowed_values(definition: "Field[Any]") -> str:
    if definition.metadata["choices"]:
        return "one of " + ", ".join(choice or "''" for choice in definition.metadata["choices"])
    kind = _KINDS[type(definition.default)]
    if between := definition.metadata["between"]:
        return f"{kind} from {between[0]:,} to {between[1]:,}"
    return kind


def _as_text(value: Any) -> str:
    return ",".join(map(_as_text, value)) if isinstance(value, _LISTS) else str(value)


def checked(definition: "Field[Any]", value: Any) -> Any:
    kind, between = type(definition.default), definition.metadata["between"]
    if kind is float and type(value) is int:
        value = float(value)
    elif kind is int and type(value) is float and value.is_integer():
        value = int(value)
    elif kind is str and isinstance(value, _LISTS):
        value = _as_text(value)
    elif (
        type(value) is bool and "on" in definition.metadata["choices"]
    ):  # As YAML reads on and off.
        value = "on" if value else "off"
    if (
        not isinstance(value, kind)
        or (kind is int and isinstance(value, bool))
        or (between and not between[0] <= value <= between[1])
        or value not in (definition.metadata["choices"] or [value])
    ):
        raise OptMapError(f"{definition.name} must be {allowed_values(definition)}, not {value!r}")
    return value


def _numbers_in(text: str) -> list[float] | None:
    """However they are listed. None if one is no number."""
    with suppress(ValueError):
        values = [float(word) for word in re.findall(r"[^\s,;()\[\]]+", text)]
        return None if np.isnan(values).any() else values
    return None


def box_in(text: str) -> list[float]:
    """The lowest corner and the highest, from any two opposite ones. Empty text gives none."""
    values = _numbers_in(text)
    if values is None or len(values) not in (0, 6):
        raise OptMapError(f"exclude_box must be six numbers, x0 y0 z0 x1 y1 z1, not {text!r}")
    return [pick(values[axis::3]) for pick in (min, max) for axis in range(len(values) // 2)]


def check_voxel_size(size: float) -> None:
    if size != 0 and not MIN_VOXEL_SIZE <= size <= 1000:
        raise OptMapError(
            f"voxel_size must be 0 (no filter) or from {MIN_VOXEL_SIZE} to 1,000 m, not {size}"
        )


@dataclass(frozen=True)
class Settings:
    def __post_init__(self) -> None:
        for definition in filter(lambda entry: entry.metadata, fields(self)):
            value = checked(definition, getattr(self, definition.name))
            object.__setattr__(self, definition.name, value)


@dataclass(frozen=True)
class IngestSettings(Settings):
    """Shared by the recorder and `optmap ingest`."""

    preset: str = setting(
        "", "The odometry package, which sets the topics.", choices=("", *PRESETS)
    )
    cloud_topic: str = setting("", "The cloud topic, or several with commas, if not the preset's.")
    odometry_topic: str = setting(
        "", "The Odometry or PoseStamped topic, or /tf, if not the preset's."
    )
    path_topic: str = setting("", "The Path of loop-closed poses, if not the preset's.")
    cloud_frame: str = setting(
        "auto",
        "Which frame the points are in. auto: world if the cloud has the poses' frame id.",
        choices=("auto", "sensor", "world"),
    )
    sensor_pose: str = setting(
        "", "The sensor in the poses' child frame: 'x y z roll pitch yaw'. Empty: from TF."
    )
    max_pose_gap: float = setting(
        MAX_POSE_GAP, "The longest gap between poses to interpolate across, in s.", (0, 3600)
    )
    reduction_threshold: float = setting(
        0.4, "The descriptor path length between reduced scans (the paper's E).", (0, 10)
    )
    reduced_only: bool = setting(False, "Store the points of the reduced set only.")
    weights: str = setting("", "A weights file from `optmap train`. Empty: the shipped one.")
    device: str = setting("cpu", "Where the network runs: cpu, cuda or cuda:N.")
    _: KW_ONLY
    world_frame: str = setting("", "The poses' parent frame, where they come from TF or a file.")
    deskew: str = setting(
        "auto",
        "Undo the motion during a sweep. auto: where the scans prove to be smeared.",
        choices=("auto", "on", "off"),
    )
    min_range: float = setting(0.0, "Leave out nearer points, in m.", (0, MAX_RANGE))
    max_range: float = setting(0.0, "Leave out farther points, in m. 0: no limit.", (0, 10**6))
    exclude_box: str = setting(
        "", "Leave out the points in 'x0 y0 z0 x1 y1 z1', in the sensor's frame."
    )
    skip_stationary: bool = setting(
        False, "Store one scan each 10 s of a sensor that stands still."
    )
    gnss_topic: str = setting("", "The NavSatFix topic. Empty: none, or a bag's only one.")

    def __post_init__(self) -> None:
        super().__post_init__()
        box_in(self.exclude_box)
        if 0 < self.max_range <= self.min_range:
            raise OptMapError(f"max_range must be above min_range, not {self.max_range:g}")


@dataclass(frozen=True, kw_only=True)
class MapSettings(Settings):
    """Each is a field of `Query`, a flag of `optmap distill` and a parameter of the server."""

    remove_moving: bool = setting(
        False, "Drop the points that other scans' rays passed through.", live=True
    )
    refine: bool = setting(
        False, "Register the chosen scans against each other before merging.", live=True
    )
    include_suspect: bool = setting(False, "Use the scans whose poses are doubted too.", live=True)
    obstacle_height: Any = setting(
        "",
        "A grid's obstacles lie from 'low high' above the ground, in m. Empty: by its roughness.",
        live=True,
    )
    erase: Any = setting(
        "", "Cut 'x0 y0 z0 x1 y1 z1' out of the cloud and the grid; six numbers a box.", live=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.obstacle_band, self.erased_boxes

    @property
    def obstacle_band(self) -> tuple[float, float] | None:
        """`obstacle_height` as numbers, if it is given."""
        values = _numbers_in(self.obstacle_height)
        if values == []:
            return None
        if values is None or len(values) != 2 or not 0 <= values[0] < values[1] <= MAX_RANGE:
            raise OptMapError(
                "obstacle_height must be two heights above the ground in m, the lower first, "
                f"such as 0.1 1.8, not {self.obstacle_height!r}"
            )
        return values[0], values[1]

    @property
    def erased_boxes(self) -> Array:
        """`erase` as a row for each box: its lowest corner, then its highest."""
        values = _numbers_in(self.erase)
        if values is None or len(values) % 6 or len(values) > 6 * MAX_CONSTRAINTS:
            raise OptMapError(
                f"erase must be six numbers, x0 y0 z0 x1 y1 z1, for each of up to "
                f"{MAX_CONSTRAINTS:,} boxes, not {self.erase[:80]!r}"
            )
        corners = np.sort(np.reshape(values, (-1, 2, 3)), axis=1)
        if (corners[:, 0] == corners[:, 1]).any():
            raise OptMapError("a box to erase is flat: its corners must differ in x, y and z")
        return corners.reshape(-1, 6)


@dataclass(frozen=True)
class NodeSettings(Settings):
    store: str = setting("", "The store's folder. Empty: $ROS_HOME/optmap/stores/NAMESPACE.")


@dataclass(frozen=True)
class RecorderSettings(IngestSettings, NodeSettings):
    append: bool = setting(False, "Carry on the newest run instead of starting a new one.")
    min_free_mb: float = setting(
        500.0, "Stop storing while the disk has less free, in MB.", (0, 10**12), live=True
    )
    max_store_mb: float = setting(
        0.0, "Stop storing at this size, in MB. 0: no cap.", (0, 10**12), live=True
    )
    max_folder_mb: float = setting(
        0.0, "The same for all the runs in `store` together.", (0, 10**12), live=True
    )
    thin_when_full: bool = setting(
        False,
        "At either size, go on by deleting the points of this run's most redundant scans.",
        live=True,
    )
    queue_mb: float = setting(
        400.0, "Memory for clouds that wait for a pose or the disk, in MB.", (1, 100_000)
    )
    pose_timeout: float = setting(10.0, "How long a cloud waits for its pose, in s.", (0.1, 3600))
    _: KW_ONLY
    optimize: bool = setting(False, "Close loops and level as it goes, and publish that on /tf.")
    map_frame: str = setting("map", "The frame of the optimised maps, and of that transform.")


@dataclass(frozen=True)
class ServerSettings(MapSettings, NodeSettings):
    method: str = setting(
        "optmap", "The method of a request that names none.", choices=METHOD_NAMES, live=True
    )
    voxel_size: float = setting(
        0.0,
        "The voxel size of a request that gives none, in m. 0: no filter.",
        (0, 1000),
        live=True,
    )
    max_map_points: int = setting(
        MAX_MAP_POINTS, "The most points in one map.", (1, 260_000_000), live=True
    )
    follow: bool = setting(True, "Serve the store's newest run, not the one at its top.")
    output_folder: str = setting("", "Where save_as writes. Empty: $ROS_HOME/optmap/maps.")
    _: KW_ONLY
    run: int = setting(
        0,
        "The run to serve, from 1 or back from -1. 0: as `follow` says.",
        (-(10**6), 10**6),
        live=True,
    )
    auto_k: int = setting(
        0,
        "Scans in a map published as the store grows. -1: enough to localise. 0: only on a call.",
        (-1, 10**6),
        live=True,
    )
    auto_period: float = setting(
        5.0, "The least time between those maps, in s.", (0.1, 86_400), live=True
    )
    crs: str = setting(
        "",
        "A saved .las or .laz's coordinate system, as EPSG:N. Empty: the map's UTM zone.",
        live=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_voxel_size(self.voxel_size)
        if self.crs:
            parse_crs(self.crs)


@dataclass(frozen=True)
class PlayerSettings(Settings):
    source: str = setting("", "A bag or a folder of scans with poses. Empty: a simulated drive.")
    rate: float = setting(20.0, "Scans a second.", (0.01, 10_000))
    drift: bool = setting(False, "Let the poses drift, by 2° and 0.5 m in each 100 m.")
