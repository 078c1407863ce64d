"""`check` on stores whose files have been harmed."""

import json

import pytest

from optmap_ros import check, info, ingest
from optmap_ros.store.doubts import UNCHECKED, Doubt
from optmap_ros.store.index import meta_of
from optmap_ros.store.writer import mark_doubts
from support.runs import close_drive, optmap, write_folder

HARMS = {
    "cut in half": lambda file, data: file.write_bytes(data[: len(data) // 2]),
    "deleted": lambda file, data: file.unlink(),
    "one bit flipped": lambda file, data: file.write_bytes(
        data[:-99] + bytes([data[-99] ^ 1]) + data[-98:]
    ),
}


@pytest.fixture
def ingested(tmp_path):
    source = write_folder(tmp_path / "run", close_drive()[:12])
    ingest(source, tmp_path / "store")
    return source, tmp_path / "store", tmp_path / "store" / "points" / "000000.bin"


@pytest.mark.parametrize("harm", HARMS)
def test_damaged_points_are_named_until_they_are_repaired(ingested, harm):
    source, store, file = ingested
    HARMS[harm](file, file.read_bytes())
    report = check(store)
    (problem,) = report.problems
    assert not report.ok and "damaged or missing" in problem["cause"]
    assert file.name in problem["cause"] and problem["end"] == close_drive()[11][0] / 1e9
    ingest(source, store)
    assert check(store).ok and not info(store).suspect


def test_the_command_warns_and_fails(ingested):
    ingested[2].unlink()
    done = optmap("check", ingested[1], "--json")
    assert done.returncode == 1 and not json.loads(done.stdout)["ok"]
    assert done.stderr.startswith("warning:") and "12 of the 12 scans" in done.stderr


def test_it_finishes_the_check_of_a_killed_correction(ingested):
    store = ingested[1]
    mark_doubts(store, meta_of(store)["revision"], [Doubt(0, 2**62, UNCHECKED)])
    assert info(store).suspect == 12
    report = check(store)
    assert report.ok and not report.notes and not info(store).suspect
