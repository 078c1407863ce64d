"""Finding the chosen scans' points that lie on things that moved."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError
from optmap_ros.core.geometry import invert
from optmap_ros.core.progress import Progress
from optmap_ros.core.sampling import downsample
from optmap_ros.distillation.assembly import THREADS
from optmap_ros.distillation.witnesses import WitnessPool
from optmap_ros.matching.bundle_adjustment import bundle_adjust
from optmap_ros.matching.moving import Witness, disputed_shares, moving_points
from optmap_ros.matching.rays import Rays
from optmap_ros.store.catalog import Catalog

_WITNESSES = 16  # For each chosen scan,
_SPARSE_WITNESSES = 24  # and for one of under so many points:
_SPARSE = 30_000
_FEWEST_WITNESSES = 2
_RAYS_KEPT = 96  # Scans, of up to 3 MB each.
_DOUBTFUL = 0.04  # A witness that disputes a greater share of a scan is not heard.
_SOUND_SHARE = 0.85  # If that leaves fewer, their poses are registered first,
_WRONG = 0.1  # after which so much may be put down to traffic.
_REGISTERED_AT_ONCE = 32  # Chosen scans, each with its witnesses.
_POINTS_REGISTERED = 1_500  # Of each scan.


class _Hearing:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        sound = ~catalog.suspect
        sound[list(catalog.damaged)] = False
        self._pool = WitnessPool(catalog.poses, catalog.stamps, np.flatnonzero(sound))
        self._rays = lru_cache(_RAYS_KEPT)(self._read_rays)
        self._called: dict[int, list[int]] = {}
        self.moving: dict[int, Array] = {}

    def judge_unless_doubtful(self, row: int) -> bool:
        scan = self._catalog.points(row)
        count = _SPARSE_WITNESSES if len(scan) < _SPARSE else _WITNESSES
        called = self._pool.choose(row, scan, count).tolist()
        self._called[row] = [witness for witness in called if self._rays(witness)]
        witnesses = self._witnesses(row, self._catalog.poses)
        heard = np.flatnonzero(disputed_shares(scan, witnesses) <= _DOUBTFUL)
        if len(heard) < _SOUND_SHARE * len(witnesses):
            return False
        self._judge(row, scan, [witnesses[i] for i in heard])
        return True

    def judge_once_registered(self, row: int, poses: dict[int, Array]) -> None:
        scan, witnesses = self._catalog.points(row), self._witnesses(row, poses)
        heard = np.flatnonzero(disputed_shares(scan, witnesses) <= _WRONG)
        self._judge(row, scan, [witnesses[i] for i in heard])

    def registered(self, rows: list[int]) -> dict[int, Array]:
        """Poses under which the scans and their witnesses agree, to judge by and no more."""
        involved = sorted({*rows, *(witness for row in rows for witness in self._called[row])})
        scans = map(self._catalog.points, involved)
        samples = [
            downsample(scan[:: 1 + len(scan) // _SPARSE], _POINTS_REGISTERED) for scan in scans
        ]
        poses = bundle_adjust(samples, self._catalog.poses[involved])
        return dict(zip(involved, poses, strict=True))

    def _judge(self, row: int, scan: Array, witnesses: list[Witness]) -> None:
        if len(witnesses) >= _FEWEST_WITNESSES:
            self.moving[row] = np.flatnonzero(moving_points(scan, witnesses))

    def _witnesses(self, row: int, poses: Array | dict[int, Array]) -> list[Witness]:
        stamps = self._catalog.stamps
        return [
            Witness(rays, invert(poses[witness]) @ poses[row], float(stamps[witness] - stamps[row]))
            for witness in self._called[row]
            if (rays := self._rays(witness))
        ]

    def _read_rays(self, row: int) -> Rays | None:
        try:
            return Rays(self._catalog.points(row))
        except DamagedScanError:
            return None


def find_moving(catalog: Catalog, rows: Array, progress: Progress) -> tuple[dict[int, Array], str]:
    """By row, the indices of the points that moved; and a note.

    Any scan of the stores may bear witness, whatever region and time the query asks for.
    """
    hearing, chosen = _Hearing(catalog), rows.tolist()
    with ThreadPoolExecutor(THREADS) as threads:
        judged = threads.map(hearing.judge_unless_doubtful, chosen)
        judged = iter(progress(judged, len(chosen), "finding what moved"))
        doubtful = [row for done, row in zip(judged, chosen, strict=True) if not done]

        def retrials() -> Iterator[None]:
            for start in range(0, len(doubtful), _REGISTERED_AT_ONCE):
                group = doubtful[start : start + _REGISTERED_AT_ONCE]
                poses = [hearing.registered(group)] * len(group)
                yield from threads.map(hearing.judge_once_registered, group, poses)

        if doubtful:
            list(progress(retrials(), len(doubtful), "registering witnesses"))
    count = sum(map(len, hearing.moving.values()))
    note = f"removed {count:,} moving points ({count / catalog.counts[rows].sum():.1%})"
    if unjudged := len(chosen) - len(hearing.moving):
        note += f", but none from {unjudged:,} scans that too few others agree with"
    return hearing.moving, note
