"""Static scenes in which rays seem to pass through things. Intensities are labels."""

import numpy as np

from optmap_ros.core.geometry import pose_from_euler, transform
from optmap_ros.core.progress import silently
from optmap_ros.distillation.cleaning import find_moving
from optmap_ros.lab.simulation.disturbances import MOVER, STILL
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.store.catalog import Catalog
from support.grids import slab, stored, walls

AT_RISK, PHANTOM = 3, 4
DENSE, SCATTERED = Sensor(32, 500, (-25, 15)), Sensor(20, 400, (-22, 22), repeating=False)
PILLARS = [slab(3, -4, 4, -3, 4), slab(9, 4, 10, 5, 4), slab(14, -5, 16, -3, 1.5)]
ROOM = [*walls(-4, -7, 24, 7, 4, ceiling=True), *PILLARS]
STREET = [slab(-60, -13, 90, -12, 8), slab(-60, 12, 90, 13, 8), *PILLARS]
FLOOR = slab(-99, -99, 99, 99)


def _ranges(solids, origin, rays):
    return np.min([solid.ranges(origin, rays) for solid in solids], axis=0)


def _scans(look, count=40, start=0):
    """`look(x, walker, rng)` gives points, labels and a pose. The walker comes the other way."""
    rng, scans = np.random.default_rng(start), []
    for number in range(count):
        x = 19 - 0.45 * number
        points, labels, pose = look(number / 2, slab(x, -1.7, x + 0.5, -1.2, 1.75), rng)
        met = np.linalg.norm(points, axis=1) < 60
        scan = np.column_stack([points, labels])[met].astype(np.float32)
        scans.append((int((start + 1 + number / 2) * 1e9), scan, pose))
    return scans


def _look(origin, rays, still, at_risk, walker, rng):
    each = [_ranges(solids, origin, rays) for solids in (still, at_risk, [walker])]
    ranges = np.minimum(np.min(each, axis=0), 999) + rng.normal(0, 0.01, len(rays))
    labels = np.array([STILL, AT_RISK, MOVER])[np.argmin(each, axis=0)]
    labels[(labels == MOVER) & (origin[2] + rays[:, 2] * ranges < 0.25)] = 0
    return ranges, labels


def wet_floor(mirrored, site=ROOM, sensor=SCATTERED, floor=(FLOOR,), pitch=0.0):
    """That fraction of the rays bounce off the floor at z = 0, which is at risk."""

    def look(x, walker, rng):
        pose, own = pose_from_euler([x, 0, 0.8], [0, pitch, 0]), sensor.directions(rng)
        origin, rays = pose[:3, 3], own @ pose[:3, :3].T + 1e-9
        ranges, labels = _look(origin, rays, site, floor, walker, rng)
        ends = origin + rays * ranges[:, None]
        bounced = (labels == AT_RISK) & (ends[:, 2] > -0.1) & (rng.random(len(rays)) < mirrored)
        ranges[bounced] += _ranges(site, ends[bounced] * [1, 1, 0], rays[bounced] * [1, 1, -1])
        ranges = np.minimum(ranges, 999)
        labels[bounced] = PHANTOM * (origin[2] + rays[:, 2] * ranges < -0.25)[bounced]
        return own * ranges[:, None], labels, pose

    return _scans(look)


def glass(degrees, sensor=DENSE, y=2.5):
    """A pane beside the route, which returns only the rays within so many degrees of head-on."""

    def look(x, walker, rng):
        origin, rays = np.array([x, 0, 1.0]), sensor.directions(rng) + 1e-9
        pane = [slab(4, y, 15, y + 0.01, 2.5)]
        head_on = rays[:, 1] > np.cos(np.radians(degrees))
        seen, through = (
            _look(origin, rays, [*ROOM, FLOOR], at_risk, walker, rng) for at_risk in (pane, [FLOOR])
        )
        ranges, labels = np.where(head_on, seen, through)
        return rays * ranges[:, None], labels, pose_from_euler(origin, [0, 0, 0])

    return _scans(look)


def merged_in_base_link(mounts, base=0.0, sensor=Sensor(16, 600, (-15, 15))):  # noqa: B008
    """Sensors at these places on a vehicle, among barriers of 0.3 to 0.8 m."""
    barriers = [slab(x, 3, x + 3, 3.3, 0.5) for x in range(0, 30, 5)]
    barriers += [slab(x, -8, x + 0.3, -4, 0.8) for x in (6, 20)] + [slab(27, -3, 27.2, 3, 0.3)]

    def look(x, walker, rng):
        parts = []
        for mount in np.array(mounts, float):
            rays = sensor.directions(rng) + 1e-9
            ranges, labels = _look(mount + [x, 0, 0], rays, [*STREET, FLOOR], barriers, walker, rng)
            parts.append((mount - [0, 0, base] + rays * ranges[:, None], labels))
        return *map(np.concatenate, zip(*parts, strict=True)), pose_from_euler(
            [x, 0, base], [0] * 3
        )

    return _scans(look)


def visit(things, start):
    def look(x, walker, rng):
        origin, rays = np.array([x, 0, 1.0]), DENSE.directions(rng) + 1e-9
        ranges, labels = _look(origin, rays, [*ROOM, FLOOR], [FLOOR, *things], walker, rng)
        return rays * ranges[:, None], labels, pose_from_euler(origin, [0, 0, 0])

    return _scans(look, start=start)


def askew(scans, angles=(0.2, 0.55, 0.3)):
    """The same scans from a sensor that is tilted in their frame."""
    turn = pose_from_euler([0, 0, 0], angles)
    return [
        (stamp, np.c_[transform(turn, points), points[:, 3]].astype(np.float32), pose @ turn.T)
        for stamp, points, pose in scans
    ]


def removed(folder, *visits, count=8, among=slice(None)):
    """For each label, the fraction of its points that cleaning takes from some scans."""
    catalog = Catalog([stored(folder / str(n), scans) for n, scans in enumerate(visits)])
    rows = np.arange(len(catalog))[among]
    rows = rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]
    moving = find_moving(catalog, rows, silently)[0]
    labels = {row: np.rint(catalog.points(row)[:, 3]).astype(int) for row in rows.tolist()}
    every = np.bincount(np.concatenate(list(labels.values())), minlength=5)
    gone = np.concatenate([[0], *(labels[row][which] for row, which in moving.items())])
    return np.bincount(gone, minlength=5) / np.maximum(every, 1)
