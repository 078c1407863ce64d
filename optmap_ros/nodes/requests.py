"""Service requests as queries."""

import math
from dataclasses import fields
from typing import Any

from optmap_ros.changes.detection import ChangeQuery
from optmap_ros.core.limits import SUBMAP_SCANS
from optmap_ros.core.settings import MapSettings, ServerSettings
from optmap_ros.core.stamps import SECOND, stamp_of
from optmap_ros.distillation.query import Query, Region
from optmap_ros.outputs.formats import LAS_FORMATS


def _xyz(point: Any) -> tuple[float, float, float]:
    return point.x, point.y, point.z


def _place(request: Any) -> dict[str, Any]:
    return {
        "balls": [(*_xyz(ball.center), ball.radius) for ball in request.balls],
        "polygon": [(vertex.x, vertex.y) for vertex in request.polygon],
        "polygon_margin": request.polygon_margin,
    }


def _seconds(window: Any) -> tuple[float, float]:
    return stamp_of(window.start) / SECOND, stamp_of(window.end) / SECOND or math.inf


def query_of(request: Any, defaults: ServerSettings, format: str = "pcd") -> Query:
    crop = (*_xyz(request.crop_min), *_xyz(request.crop_max))
    return Query(
        **_place(request),
        windows=[_seconds(window) for window in request.windows],
        relative_windows=[(window.start, window.end) for window in request.relative_windows],
        crop=crop if any(crop) else None,
        k=request.k,
        method=request.method or defaults.method,
        voxel_size=0.0 if request.no_voxel_filter else request.voxel_size or defaults.voxel_size,
        max_bytes=request.max_bytes,
        min_coverage=request.min_coverage,
        seed=request.seed,
        format=format,
        crs=defaults.crs if format in LAS_FORMATS else "",
        **{option.name: getattr(defaults, option.name) for option in fields(MapSettings)},
    )


def change_query_of(request: Any) -> ChangeQuery:
    def during(window: Any, relative: Any) -> Region:
        return Region(
            **_place(request),
            windows=[_seconds(window)] if stamp_of(window.start) or stamp_of(window.end) else [],
            relative_windows=[(relative.start, relative.end)]
            if relative.start or relative.end
            else [],
        )

    return ChangeQuery(
        before=during(request.before, request.relative_before),
        after=during(request.after, request.relative_after),
        k=request.k or SUBMAP_SCANS,
        threshold=request.threshold,
        align=request.align,
    )
