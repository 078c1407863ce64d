from optmap_ros.recording.checking.diagnosis import BASELINE  # noqa: F401
