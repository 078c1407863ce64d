"""A subscription that takes its type and QoS from the publishers, as they come and go."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from optmap_ros.core.errors import OptMapError

_LIVOX_ADVICE = "; source the workspace of the Livox driver, or start it with xfer_format 0"


class FollowingSubscription:
    """`types` maps the names of the message types it takes to their classes, likeliest first.

    `callback` gets each message, as bytes if its type is among `raw`, and the topic's name.
    """

    def __init__(
        self,
        node: Node,
        topic: str,
        types: Mapping[str, type],
        callback: Callable[[Any, str], None],
        depth: int,
        raw: Collection[str] = (),
        takes_latched: bool = False,
    ) -> None:
        self._node, self._types, self._takes_latched = node, types, takes_latched
        self._callback, self._depth, self._raw = callback, depth, raw
        self._subscription: Any = None
        self._offer: tuple[str, bool, bool] | None = None
        self.move_to(topic)

    def move_to(self, topic: str) -> None:
        self._topic = topic
        try:
            self._subscribe((next(iter(self._types)), True, False))
        except InvalidTopicNameException as error:
            raise OptMapError(f"{topic!r} is not a valid topic name") from error
        self.name = self._node.resolve_topic_name(topic)

    def _subscribe(self, offer: tuple[str, bool, bool]) -> None:
        kind, is_reliable, is_latched = offer
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = self._offer = None
        qos = QoSProfile(
            depth=self._depth,
            # Large clouds rarely arrive whole without reliability, so take it where offered.
            reliability=ReliabilityPolicy.RELIABLE
            if is_reliable
            else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL
            if is_latched
            else DurabilityPolicy.VOLATILE,
        )
        self._subscription = self._node.create_subscription(
            self._types[kind],
            self._topic,
            lambda message: self._callback(message, self.name),
            qos,
            raw=kind in self._raw,
        )
        self._offer = offer

    def _publishers(self) -> list[Any]:
        return list(self._node.get_publishers_info_by_topic(self._topic))

    def publisher_ids(self) -> set[bytes]:
        return {bytes(publisher.endpoint_gid) for publisher in self._publishers()}

    def follow(self) -> None:
        publishers = self._publishers()
        for kind in self._types:
            if offers := [p.qos_profile for p in publishers if p.topic_type == kind]:
                is_reliable = all(
                    qos.reliability != ReliabilityPolicy.BEST_EFFORT for qos in offers
                )
                is_latched = all(
                    qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in offers
                )
                if (
                    offer := (kind, is_reliable, is_latched and self._takes_latched)
                ) != self._offer:
                    self._subscribe(offer)
                return

    def why_silent(self) -> str:
        kinds = sorted({publisher.topic_type for publisher in self._publishers()})
        if set(kinds) & self._types.keys():
            return f"{self.name} has a publisher, but nothing arrives"
        if kinds:
            advice = _LIVOX_ADVICE if "CustomMsg" in kinds[0] else ""
            return f"{self.name} is a {kinds[0]}, not a {' or '.join(self._types)}{advice}"
        others = [
            name
            for name, types in self._node.get_topic_names_and_types()
            if set(types) & self._types.keys()
            and name != self.name
            and not name.endswith(("/map", "/changes"))
        ]
        return f"nothing publishes {self.name}" + (
            f"; there are {', '.join(others[:8])}" * bool(others)
        )
