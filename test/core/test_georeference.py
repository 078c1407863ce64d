import json

import numpy as np
import pytest

from optmap_ros import OptMapError
from optmap_ros.core.georeference import Georeference, parse_crs


def test_the_frame_is_east_north_and_up():
    place = Georeference(0.0, 3.0, 10.0)
    # On the equator a degree is 110,574 m northwards and 111,319 m eastwards.
    local = place.to_local(np.array([[0.001, 3, 10], [0, 3.001, 10], [0, 3, 15]]))
    assert np.allclose(local, [[0, 110.574, 0], [111.320, 0, 0], [0, 0, 5]], atol=2e-3)
    assert np.allclose(place.to_local(place.to_geodetic(local)), local, atol=1e-6)
    assert np.allclose(place.to_crs(np.array([[100.0, 0, 0]])), [500_099.96, 0, 10], atol=2e-3)
    assert Georeference.from_json(json.loads(json.dumps(place.to_json()))) == place


@pytest.mark.parametrize(
    ("latitude", "longitude", "code"),
    [(42.3, -83.7, 32617), (-33.9, 151.2, 32756), (1, 180, 32601), (85, 0, 5041), (-81, 0, 5042)],
)
def test_the_zone(latitude, longitude, code):
    assert Georeference(latitude, longitude, 0).utm_epsg == code


@pytest.mark.parametrize("origin", [(48, 11.9999), (-0.0001, 20), (-17, 179.9999)])
def test_a_map_across_an_edge_stays_in_one_piece(origin):
    ends = Georeference(*origin, 0).to_crs(np.array([[-300.0, -400, 0], [300, 400, 0]]))
    assert np.linalg.norm(ends[1] - ends[0]) == pytest.approx(1000, abs=1.1)


@pytest.mark.parametrize("text", ["EPSG:1", "north", "EPSG:5703", "EPSG:7415"])
def test_an_unknown_or_vertical_system_is_refused(text):
    with pytest.raises(OptMapError, match="crs must"):
        parse_crs(text)
