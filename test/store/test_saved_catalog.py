"""The file that makes a large store quick to open can be lost, stale or damaged without harm."""

import os
import shutil

import pytest

from optmap_ros import Distiller, Query, Recording, correct, redescribe
from optmap_ros.descriptor.weights import RANGE_WEIGHTS
from optmap_ros.recording import recording
from optmap_ros.store import catalog
from optmap_ros.store.catalog import CATALOG_FILE
from support.runs import record, tum_lines, with_yaw_drift

QUERIES = [Query(k=9), Query(k=9, method="coverage"), Query(k=4, balls=[(100, 80, 0, 60)])]


@pytest.fixture
def saved(tmp_path, scans, monkeypatch):
    for module in (catalog, recording):
        monkeypatch.setattr(module, "SAVED_FROM", 10)
    monkeypatch.setattr(catalog, "_SPARED_BYTES", 0)
    return record(tmp_path / "store", scans[:60])


def answers(distiller):
    maps = [distiller.distill(query) for query in QUERIES]
    return [(m.stamps, m.coverage, m.value, m.points.tobytes()) for m in maps]


def from_the_index(store):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(catalog._Loader, "_is_one_store", False)
        return answers(Distiller(store))


def is_mapped(distiller):
    return not distiller.catalog.descriptors.base.flags.owndata


def test_a_recording_leaves_it_and_it_gives_the_same_maps(saved):
    written = (saved / CATALOG_FILE).stat().st_ino
    distiller = Distiller(saved)
    assert is_mapped(distiller) and (saved / CATALOG_FILE).stat().st_ino == written
    assert answers(distiller) == from_the_index(saved)


def overwrite(file, at):
    with open(file, "r+b") as stream:
        stream.seek(int(at * file.stat().st_size))
        stream.write(b"\xff" * 200)


HARMS = {
    "lost": os.unlink,
    "empty": lambda file: os.truncate(file, 0),
    "cut": lambda file: os.truncate(file, file.stat().st_size // 2),
    "a folder": lambda file: (file.unlink(), file.mkdir()),
    "copied": os.utime,
    **{f"rotten at {at}": lambda file, at=at: overwrite(file, at) for at in (0.1, 0.85, 0.999)},
}


@pytest.mark.parametrize("harm", HARMS)
def test_harm_to_it_changes_no_map(saved, harm):
    HARMS[harm](saved / CATALOG_FILE)
    assert answers(Distiller(saved)) == answers(Distiller(saved)) == from_the_index(saved)


@pytest.mark.parametrize("change", ["grown", "corrected", "redescribed", "a copy that grew apart"])
def test_a_stale_one_changes_no_map(saved, scans, tmp_path, change):
    follower, old = Distiller(saved), shutil.copy2(saved / CATALOG_FILE, tmp_path / "old")
    if change == "corrected":
        (tmp_path / "poses.txt").write_text("\n".join(tum_lines(with_yaw_drift(scans[:60], 0.002))))
        assert correct(saved, tmp_path / "poses.txt")
    elif change == "redescribed":
        redescribe(saved, weights=RANGE_WEIGHTS)
    elif change == "grown":
        record(saved, scans[60:80])
    else:
        old = record(shutil.copytree(saved, tmp_path / "twin"), scans[90:110]) / CATALOG_FILE
        record(saved, scans[60:80])
    os.replace(old, saved / CATALOG_FILE)
    assert answers(Distiller(saved)) == answers(follower) == from_the_index(saved)


def test_it_is_not_rewritten_beside_a_writer_and_the_new_scans_count(saved, scans):
    written = (saved / CATALOG_FILE).stat().st_ino
    with Recording(saved) as open_recording:
        for scan in scans[60:65]:
            open_recording.add(*scan)
        open_recording.commit()
        distiller = Distiller(saved)
        assert len(distiller.catalog) == 65 and answers(distiller) == from_the_index(saved)
        assert (saved / CATALOG_FILE).stat().st_ino == written
    assert answers(distiller) == from_the_index(saved) and is_mapped(distiller)
