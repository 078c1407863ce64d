"""Which of a bag's topics the user, or a preset, means."""

from collections.abc import Sequence

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.presets import PRESETS
from optmap_ros.core.settings import IngestSettings
from optmap_ros.sources import converters
from optmap_ros.sources.bags.survey import CLOUD_TYPES, PATH_TYPE, TF_TYPES, Survey
from optmap_ros.sources.gnss import FIX_TYPE
from optmap_ros.sources.laser_scan import LASER_SCAN_TYPE
from optmap_ros.sources.messages import POSE_TYPES
from optmap_ros.sources.point_cloud2 import CLOUD_TYPE


def _rooted(topic: str) -> str:
    return "/" + topic.strip().lstrip("/")


def _contents(survey: Survey, types: Sequence[str]) -> str:
    advice = converters.for_topics(survey.name, survey.counts) * (types == CLOUD_TYPES)
    return f"it holds {survey.contents}" + f". {advice}" * bool(advice)


def _named(survey: Survey, types: Sequence[str], wanted: str, option: str) -> str:
    for topic in survey.topics_of(types):
        if _rooted(topic) == _rooted(wanted):
            return topic
    raise OptMapError(
        f"{survey.name} has no {types[0].rpartition('/')[2]} topic {wanted} for {option}; "
        f"{_contents(survey, types)}"
    )


def _fitting(survey: Survey, types: Sequence[str], usual: str, beside: str = "") -> list[str]:
    """A preset's topic in the namespace of `beside`, else as it stands, else in any namespace."""
    spaces = {
        _rooted(topic).removesuffix(usual): topic
        for topic in survey.topics_of(types)
        if _rooted(topic).endswith(usual)
    }
    shared = [space for space in spaces if _rooted(beside).startswith(space + "/")]
    return [spaces[max(shared, key=len)]] if shared else list(spaces.values())


def _several(survey: Survey, candidates: list[str], advice: str) -> OptMapError:
    return OptMapError(f"{survey.name} has several candidates ({', '.join(candidates)}); {advice}")


def cloud_topics(survey: Survey, settings: IngestSettings) -> list[str]:
    if wanted := [name for name in settings.cloud_topic.split(",") if name.strip()]:
        return list(dict.fromkeys(_named(survey, CLOUD_TYPES, n, "--cloud-topic") for n in wanted))
    candidates = survey.topics_of(CLOUD_TYPES)
    if preset := PRESETS.get(settings.preset):
        candidates = _fitting(survey, CLOUD_TYPES, preset.cloud_topic) or [
            _named(survey, CLOUD_TYPES, preset.cloud_topic, "--cloud-topic")
        ]
    elif len(standard := survey.topics_of([CLOUD_TYPE])) == 1:
        return standard  # Beside a CustomMsg, it is an odometry's deskewed copy.
    else:  # A LaserScan is often cut from a 3D cloud.
        flat = survey.topics_of([LASER_SCAN_TYPE])
        candidates = [topic for topic in candidates if topic not in flat] or flat
    if len(candidates) > 1:
        advice = "choose one with --cloud-topic, which may be repeated for several sensors"
        raise _several(survey, candidates, advice)
    if not candidates:
        raise OptMapError(
            f"{survey.name} has no LaserScan, and no PointCloud2 or Livox CustomMsg; "
            f"{_contents(survey, CLOUD_TYPES)}"
        )
    return candidates


def stated_pose_topic(survey: Survey, settings: IngestSettings, cloud_topic: str) -> str:
    """Empty if none is stated. It may be TF's."""
    types, preset = (*POSE_TYPES, *TF_TYPES), PRESETS.get(settings.preset)
    if settings.odometry_topic:
        return _named(survey, types, settings.odometry_topic, "--odometry-topic")
    if not preset:
        return ""
    candidates = _fitting(survey, POSE_TYPES, preset.odometry_topic, cloud_topic)
    if len(candidates) > 1:
        raise _several(survey, candidates, "choose one with --odometry-topic")
    return (
        candidates[0]
        if candidates
        else _named(survey, types, preset.odometry_topic, "--odometry-topic")
    )


def gnss_topics(survey: Survey, settings: IngestSettings) -> list[str]:
    if settings.gnss_topic:
        return [_named(survey, [FIX_TYPE], settings.gnss_topic, "--gnss-topic")]
    return survey.topics_of([FIX_TYPE])


def path_topic(survey: Survey, settings: IngestSettings, cloud_topic: str) -> str:
    """Never guessed: in most bags a Path is a plan, or a history that nothing corrects."""
    if settings.path_topic:
        return _named(survey, [PATH_TYPE], settings.path_topic, "--path-topic")
    preset = PRESETS.get(settings.preset)
    if not preset or not preset.path_topic.startswith("/"):  # The package publishes none.
        return ""
    candidates = _fitting(survey, [PATH_TYPE], preset.path_topic, cloud_topic)
    return candidates[0] if len(candidates) == 1 else ""
