"""Making room by giving up the points of a run's most redundant scans. Their poses stay."""

from optmap_ros.store.writer import StoreWriter

_OLDER = "points AND id NOT IN (SELECT max(id) FROM scans WHERE points GROUP BY sensor)"


def give_up_points(writer: StoreWriter, wanted: int) -> int:
    """Free about `wanted` bytes of committed scans for reuse. Returns how many scans gave them.

    First go the scans outside the reduced set, those of a sensor at rest before the others. Then,
    one at a time, the reduced scan of least weight, which the next one takes over.
    """
    with writer.transaction():
        index, victims = writer.index, []
        redundant = (
            f"SELECT id, length FROM scans WHERE {_OLDER} AND NOT reduced ORDER BY step > 0, id"
        )
        for scan, length in index.execute(redundant).fetchmany(10_000):
            if wanted > 0:
                victims.append((scan,))
                wanted -= length
        lightest = (
            f"SELECT id, weight, sensor FROM scans WHERE {_OLDER} "
            "ORDER BY NOT weight, weight LIMIT 1"
        )
        for scan, weight, sensor in [] if victims else index.execute(lightest).fetchall():
            victims.append((scan,))
            index.execute(
                "UPDATE scans SET weight = weight + ? WHERE id = (SELECT id FROM scans "
                "WHERE points AND sensor = ? AND id > ? ORDER BY NOT reduced, id LIMIT 1)",
                (weight, sensor, scan),
            )
        index.executemany(
            "UPDATE scans SET points = 0, segment = NULL, start = NULL, length = NULL, "
            "checksum = NULL, stale = 0, reduced = 0, weight = 0 WHERE id = ?",
            victims,
        )
        for table in ("descriptors", "samples"):
            index.executemany(f"DELETE FROM {table} WHERE id = ?", victims)
        writer.meta["revision"] += bool(victims)
    writer.find_holes()
    return len(victims)
