import numpy as np
import pytest

from optmap_ros.outputs.preview import draw_pair


@pytest.mark.filterwarnings("error")
def test_any_name_of_a_store_is_drawn_without_a_warning_and_told_from_another(tmp_path, caplog):
    clouds = np.random.default_rng(0).uniform(0, 9, (2, 50, 3)) * [1, 0.1, 1]
    pictures = set()
    for name in ("倉庫", "工場", "_caf\udce9\t$1$"):
        draw_pair(tmp_path / "pair.png", clouds, clouds[:, :3], [name, "été"], f"{name} is placed")
        pictures.add((tmp_path / "pair.png").read_bytes())
    assert len(pictures) == 3 and not caplog.records
