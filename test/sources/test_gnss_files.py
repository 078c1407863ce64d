import numpy as np
import pytest

from optmap_ros import OptMapError
from optmap_ros.sources.gnss_files import read_fixes

ROS = "%time,field.header.stamp,field.status.status,field.latitude,field.longitude,field.altitude"


def read(folder, text):
    (folder / "fixes.csv").write_text(text)
    return read_fixes(folder / "fixes.csv")


@pytest.mark.parametrize(
    ("text", "height"),
    [
        ("# time latitude longitude altitude\n1700000000.5 42.5 -83.25 272", "unknown"),
        ("1700000000500,42.5,-83.25,272\n1700000001500,0,0,0\n1700000002500,,,", "unknown"),
        ("Lon;Lat;lat_std;hMSL (m);Timestamp\n-83,25;42,5;1;272;1700000000,5", "sea_level"),
        ("sec,nanosec,lat,lon,ellipsoidHeight\n1700000000,500000000,42.5,-83.25,272", "ellipsoid"),
        (
            f"{ROS}\n7,1700000000500000000,0,42.5,-83.25,272\n8,1700000001500000000,-1,1,1,1",
            "unknown",
        ),
        ("time,lat,lon,alt\n2023-11-14T22:13:20.500Z,42.5,-83.25,272", "unknown"),
    ],
)
def test_the_ways_to_write_a_fix(tmp_path, text, height):
    fixes = read(tmp_path, text)
    assert fixes.stamps.tolist() == [1_700_000_000_500_000_000] and fixes.height == height
    assert fixes.geodetic.tolist() == [[42.5, -83.25, 272]]


@pytest.mark.parametrize("text", ["1 42 8", "1 42 8 nan", "t,lat,lon,alt\n1,42,8,"])
def test_the_altitude_may_be_missing(tmp_path, text):
    assert np.isnan(read(tmp_path, text).geodetic[0, 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3 4 0 0 0 1", "must have the columns"),
        ("time,x,y,z\n1,2,3,4", "must have the columns"),
        ("# time x y z\n1 2 3 4", "must have the columns"),
        ("1 42 8 1\n2 276000 4685000 1", "line 2: that is no latitude"),
        ("1 42 8 1\n2 north 8 1", "line 2: 'north' is not a number"),
    ],
)
def test_other_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(OptMapError, match=cause):
        read(tmp_path, text)
