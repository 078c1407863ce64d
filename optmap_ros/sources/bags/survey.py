"""One pass over a bag: its poses and transforms, and where its clouds are."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import RejectedScanError
from optmap_ros.core.stamps import SECOND
from optmap_ros.sources.bags.bag_file import Bag, content_of
from optmap_ros.sources.bags.decoding import cloud_in, pose_in, transforms_in
from optmap_ros.sources.bags.storage import Message
from optmap_ros.sources.gnss import FIX_TYPE, parse_fix
from optmap_ros.sources.laser_scan import LASER_SCAN_TYPE
from optmap_ros.sources.livox import LIVOX_TYPES
from optmap_ros.sources.messages import POSE_TYPES
from optmap_ros.sources.point_cloud2 import CLOUD_TYPE

Item = TypeVar("Item")
CLOUD_TYPES = (CLOUD_TYPE, *LIVOX_TYPES, LASER_SCAN_TYPE)
TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
PATH_TYPE = "nav_msgs/msg/Path"
_DECODERS: dict[str, Any] = {
    **dict.fromkeys(CLOUD_TYPES, cloud_in),
    **dict.fromkeys(POSE_TYPES, pose_in),
    **dict.fromkeys(TF_TYPES, transforms_in),
    FIX_TYPE: lambda message: parse_fix(content_of(message), message.channel.is_ros1),
}
_TIME_TO_APPEAR = 30 * SECOND


@dataclass(frozen=True, eq=False)
class MessageLog(Generic[Item]):
    """Decoded messages in the order they were received, and when that was."""

    items: list[Item]
    received: Array


@dataclass
class Survey:
    name: str
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)  # By topic and type.
    malformed: Counter[str] = field(default_factory=Counter)  # By topic.
    last_paths: dict[str, Message] = field(default_factory=dict)
    decoded: dict[tuple[str, str], list[Any]] = field(default_factory=lambda: defaultdict(list))

    @property
    def contents(self) -> str:
        listed = [f"{topic} ({kind}, {n})" for (topic, kind), n in sorted(self.counts.items())]
        return ", ".join(listed) or "no messages"

    def topics_of(self, types: Sequence[str]) -> list[str]:
        return sorted({topic for topic, kind in self.counts if kind in types})

    def stream(self, topics: Sequence[str], types: Sequence[str]) -> MessageLog[Any]:
        found = [
            e for topic in topics for kind in types for e in self.decoded.get((topic, kind), ())
        ]
        found.sort(key=lambda entry: entry[0])
        return MessageLog(
            [item for _, item in found], np.array([time for time, _ in found], np.int64)
        )


def survey_of(bag: Bag, needs_sole_cloud: bool) -> Survey:
    """With `needs_sole_cloud` it ends soon after a second cloud topic shows, to be refused."""
    survey, cloud_topics, deadline = Survey(str(bag.name)), set[str](), None
    for message in bag.messages():
        topic, kind = key = message.channel[:2]
        survey.counts[key] += 1
        if decode := _DECODERS.get(kind):
            try:
                survey.decoded[key].append((message.received, decode(message)))
            except RejectedScanError:
                survey.malformed[topic] += 1
        elif (
            kind == PATH_TYPE and message.received >= survey.last_paths.get(topic, message).received
        ):
            survey.last_paths[topic] = message
        if needs_sole_cloud and kind == CLOUD_TYPE:
            cloud_topics.add(topic)
            if len(cloud_topics) > 1:
                deadline = deadline or message.received + _TIME_TO_APPEAR
                if message.received > deadline:
                    break
    return survey
