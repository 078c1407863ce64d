"""OptMap: keep a LiDAR run on disk, and distil the k scans that best represent it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from optmap_ros.change_detection import detect_changes
    from optmap_ros.change_report import Changes
    from optmap_ros.distillation import Distiller, distill
    from optmap_ros.distilled_map import DistilledMap
    from optmap_ros.errors import OptMapError, RejectedScanError
    from optmap_ros.ingestion import IngestReport, ingest
    from optmap_ros.maintenance import correct, redescribe
    from optmap_ros.query import Query
    from optmap_ros.recording import Recording
    from optmap_ros.settings import IngestSettings
    from optmap_ros.store.summary import StoreInfo, info, verify

__version__ = "0.1.0"
__all__ = [
    "Changes",
    "DistilledMap",
    "Distiller",
    "IngestReport",
    "IngestSettings",
    "OptMapError",
    "Query",
    "Recording",
    "RejectedScanError",
    "StoreInfo",
    "correct",
    "detect_changes",
    "distill",
    "info",
    "ingest",
    "redescribe",
    "verify",
]

# Loaded on first use, so that nothing pays for torch or numba that does not need them.
_HOMES = {
    "change_detection": ("detect_changes",),
    "change_report": ("Changes",),
    "distillation": ("Distiller", "distill"),
    "distilled_map": ("DistilledMap",),
    "errors": ("OptMapError", "RejectedScanError"),
    "ingestion": ("IngestReport", "ingest"),
    "maintenance": ("correct", "redescribe"),
    "query": ("Query",),
    "recording": ("Recording",),
    "settings": ("IngestSettings",),
    "store.summary": ("StoreInfo", "info", "verify"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
