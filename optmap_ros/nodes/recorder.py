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
    from optmap_ros.recording.pipeline import Pipeline
    from optmap_ros.recording.runs import LiveRuns

_WARNING_INTERVAL = 10.0  # Seconds.
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")


class Recorder(OptMapNode[RecorderSettings]):
    """Subscribes first. Clouds queue while torch loads and, on first use, the loops compile."""

    def __init__(self) -> None:
        super().__init__("recorder", RecorderSettings)
        self._inputs = inputs = Inputs(self, self.settings)
        self._intake, inputs.intake.tally.warn = inputs.intake, self.warn
        inputs.subscribe()
        self._root = self.store_root(self.settings)
        self._runs: LiveRuns | None = None
        self._started = time.monotonic()
        self._reported = (self._started, self._intake.tally.counts())
        self._warned: dict[str, float] = {}
        self.create_service(Trigger, "pause", partial(self._pause, True))
        self.create_service(Trigger, "resume", partial(self._pause, False))
        self.create_service(Trigger, "new_run", self._new_run)
        self.every(0.1, self._follow_publishers)
        self.every(1.0, self._report)
        self._worker = Worker(self._make_pipeline, self._intake.tally)
        self._worker.start()

    def _make_pipeline(self) -> "Pipeline":
        from optmap_ros.recording.pipeline import Pipeline
        from optmap_ros.recording.runs import LiveRuns
        from optmap_ros.warm_up import warm_up_recording

        runs, inputs = LiveRuns(self._root, lambda: self.settings), self._inputs
        warm_up_recording()
        self._runs, self._started = runs, time.monotonic()
        topics = f"{', '.join(clouds.name for clouds in inputs.clouds)} and {inputs.poses.name}"
        self.get_logger().info(f"recording {topics} in {runs.recording.folder}")
        return Pipeline(self._intake, runs, self.settings)

    def _follow_publishers(self) -> None:
        if not self._runs and not self.settings.sensor_pose:
            self._intake.foresee_tf()
        self._inputs.follow_publishers()

    def _done(self, text: str) -> Any:
        self.get_logger().info(text)
        return Trigger.Response(success=True, message=text)

    def _pause(self, is_paused: bool, request: Any, response: Any) -> Any:
        self._intake.is_paused = is_paused
        folder = self._runs.recording.folder if self._runs else self._root
        return self._done("paused" if is_paused else f"recording in {folder}")

    def _new_run(self, request: Any, response: Any) -> Any:
        self._intake.request_run()
        return self._done(f"the next scan begins a new run in {self._root}")

    def _trouble(self) -> str:
        tally, pairer, inputs = self._intake.tally, self._intake.pairer, self._inputs
        if self._intake.is_paused:
            return ""
        silent = [clouds for clouds in inputs.clouds if not tally.is_recent(clouds.name)]
        no_clouds, no_poses = (silent or inputs.clouds)[0].why_silent(), inputs.poses.why_silent()
        trouble = tally.trouble(no_clouds, no_poses, pairer.cloud_stamp, pairer.pose_stamp)
        return trouble or (
            f"one sensor is silent: {no_clouds}" if silent and tally.is_recent("cloud") else ""
        )

    def _report(self) -> None:
        self.is_finished = self._worker.failure is not None
        if not (runs := self._runs):
            self.publish_diagnostics("", "starting", self._intake.tally.counts())
            return
        now, trouble = time.monotonic(), self._trouble()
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
        self.publish_diagnostics(
            trouble, "paused" if self._intake.is_paused else "recording", values
        )

    def finish(self, spin_once: Callable[[float], None]) -> None:
        tally, deadline, heard = self._intake.tally, time.monotonic() + 1, -1
        while heard != tally.received + tally.poses and time.monotonic() < deadline:
            heard = tally.received + tally.poses
            for _ in range(5):  # For what DDS has already delivered.
                spin_once(0.01)
        self._intake.close()
        self._worker.join()
        if self._worker.failure:
            raise self._worker.failure
        assert self._runs
        self._report()
        self._runs.close()
        counts = ", ".join(f"{name} {count}" for name, count in tally.counts().items() if count)
        self.get_logger().info(f"closed {self._runs.recording.folder}: {counts or 'no scans came'}")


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
