import json

import pytest

from support.runs import optmap


@pytest.mark.slow
def test_one_unreadable_file_does_not_cost_the_others_their_answers(store, scans, tmp_path):
    files = [tmp_path / "torn.pcd", tmp_path / "sound.bin", tmp_path / "absent.ply"]
    files[0].write_text("VERSION")
    scans[30][1].tofile(files[1])
    done = optmap("locate", store, *files, "--json")
    answer = json.loads(done.stdout)
    assert [pose is not None for pose in answer["poses"]] == [False, True, False]
    assert "torn.pcd" in answer["causes"][0] and "absent.ply" in answer["causes"][2]
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "2 of 3" in done.stderr
