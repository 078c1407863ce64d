"""The node that stores each cloud with its pose."""

import os
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from ament_index_python import get_package_share_path
from std_srvs.srv import Trigger

from optmap_ros.core.settings import RecorderSettings
from optmap_ros.nodes.inputs import Inputs
from optmap_ros.nodes.runtime import OptMapNode, run
from optmap_ros.recording.tally import QUIET
from optmap_ros.recording.worker import Worker

if TYPE_CHECKING:
    from optmap_ros.nodes.map_transform import MapTransform
    from optmap_ros.recording.front_end import FrontEnd
    from optmap_ros.recording.optimizing import OptimizingSink
    from optmap_ros.recording.runs import LiveRuns

_WARNING_INTERVAL = 10.0  # Seconds.
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")


class Recorder(OptMapNode[RecorderSettings]):
    """Subscribes first. Clouds queue while torch loads and, on first use, the loops compile."""

    def __init__(self) -> None:
        super().__init__("recorder", RecorderSettings)
        self._inputs = inputs = Inputs(self, self.settings, watches_tf=self.settings.optimize)
        self._intake = inputs.intake
        self._root = self.store_root(self.settings)
        self._runs: LiveRuns | None = None
        self._optimizing: OptimizingSink | None = None
        self._map_transform: MapTransform | None = None
        self._started = time.monotonic()
        self._reported = (self._started, self._intake.tally.counts())
        self._warned: dict[str, float] = {}
        self.create_service(Trigger, "pause", partial(self._pause, True))
        self.create_service(Trigger, "resume", partial(self._pause, False))
        self.create_service(Trigger, "new_run", self._new_run)
        self.every(0.1, inputs.follow_publishers)
        if self.settings.optimize:
            self.every(0.05, self._publish_correction)
        self.every(1.0, self._report)
        self._worker = Worker(self._make_front_end)
        self._worker.start()

    def _make_front_end(self) -> "FrontEnd":
        from optmap_ros.recording.front_end import FrontEnd
        from optmap_ros.recording.gnss import GnssSink
        from optmap_ros.recording.optimizing import OptimizingSink
        from optmap_ros.recording.runs import LiveRuns
        from optmap_ros.warm_up import warm_up_recording

        runs, inputs = LiveRuns(self._root, lambda: self.settings), self._inputs
        warm_up_recording()
        self._runs, self._started = runs, time.monotonic()
        self.get_logger().info(f"recording {inputs.topics} in {runs.recording.folder}")
        intake, settings = self._intake, self.settings
        if settings.optimize:
            self._optimizing = OptimizingSink(intake, runs, settings, inputs.new_path)
        sink = self._optimizing or GnssSink(intake, runs, settings, new_path=inputs.new_path)
        return FrontEnd(intake, sink, settings)

    def _publish_correction(self) -> None:
        if not (sink := self._optimizing) or not sink.transform:
            return
        if not self._map_transform:  # By now the robot's own TF topic has shown itself.
            from optmap_ros.nodes.map_transform import MapTransform

            self._map_transform = MapTransform(self, self._inputs, self.settings.map_frame)
        if (transform := sink.transform) and (cause := self._map_transform.publish(*transform)):
            sink.stand_down(cause)

    def _done(self, text: str) -> Any:
        self.get_logger().info(text)
        return Trigger.Response(success=True, message=text)

    def _pause(self, is_paused: bool, request: Any, response: Any) -> Any:
        self._intake.pause(is_paused)
        folder = self._runs.recording.folder if self._runs else self._root
        return self._done("paused" if is_paused else f"recording in {folder}")

    def _new_run(self, request: Any, response: Any) -> Any:
        self._intake.request_run()
        return self._done(f"the next scan begins a new run in {self._root}")

    def _report(self) -> None:
        self.is_finished = self._worker.failure is not None
        if not (runs := self._runs):
            self.publish_diagnostics("", "starting", self._intake.tally.counts())
            return
        now, trouble = time.monotonic(), self._inputs.trouble()
        (then, before), counts = self._reported, self._intake.tally.counts()
        self._reported = (now, counts)
        kind = trouble.partition(":")[0][:30] if "stamps" not in trouble else "stamps"
        is_unsaid = trouble and trouble not in self._intake.tally.new_runs
        if is_unsaid and now - self._started > QUIET and now >= self._warned.get(kind, 0):
            self._warned[kind] = now + _WARNING_INTERVAL
            self.warn(trouble)
        rates = {
            f"{name}_hz": f"{(counts[name] - before[name]) / max(now - then, 1e-3):.1f}"
            for name in ("received", "stored", "poses")
        }
        writer = runs.recording.writer
        values = {**counts, **rates, "store": writer.folder, "store_bytes": writer.bytes}
        values.update(thinned=runs.thinned)
        if self.settings.gnss_topic:
            values.update(self._gnss_status(writer.meta, now))
        if sink := self._optimizing:
            values.update(loops=sink.loops, optimize=sink.stopped_by or "running")
        self.publish_diagnostics(
            trouble, "paused" if self._intake.is_paused else "recording", values
        )

    def _gnss_status(self, meta: dict[str, Any], now: float) -> dict[str, Any]:
        """A receiver often has no fix for a while, so only one that never had any is named."""
        from optmap_ros.store.loop_closure import georeference_of

        cause = self._inputs.why_no_fixes()
        if cause and self._intake.tally.stored and now - self._started > _WARNING_INTERVAL:
            self._intake.tally.caution(f"no GNSS fix has come: {cause}")
        return {"fixes": self._inputs.fixes, "georeference": str(georeference_of(meta) or "none")}

    def finish(self, spin_once: Callable[[float], None]) -> None:
        self._inputs.close(spin_once)
        self._worker.join()
        if self._runs:
            self._report()
            self._runs.close()
            counts = self._intake.tally.counts().items()
            said = ", ".join(f"{name} {count}" for name, count in counts if count)
            self.get_logger().info(
                f"closed {self._runs.recording.folder}: {said or 'no scans came'}"
            )
        if self._worker.failure:
            raise self._worker.failure


def hasten_discovery() -> None:
    """config/discovery.xml says why. Other middlewares ignore it."""
    if not any(map(os.environ.get, _PROFILE_VARIABLES)):
        profile = get_package_share_path("optmap") / "config" / "discovery.xml"
        # Fast DDS 3 renamed the variable, and complains if it gets both.
        is_older = os.environ.get("ROS_DISTRO") in ("humble", "iron", "jazzy")
        os.environ[_PROFILE_VARIABLES[is_older]] = str(profile)


def main() -> None:
    hasten_discovery()
    run(Recorder)
