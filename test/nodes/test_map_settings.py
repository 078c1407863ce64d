"""Live parameters that shape the server's maps."""

import numpy as np

from optmap_ros import distill


def test_a_box_and_an_obstacle_height_hold_from_the_next_request(ros, store):
    server, box = ros.start("server", store=store), [0.0, -20.0, -9.0, 30.0, 20.0, 9.0]
    whole = ros.distill()
    assert (whole.method, whole.points) == ("localization", len(distill(store).points))
    assert server.set("erase", box).successful
    assert ros.distill().points == len(distill(store, erase=np.array([box])).points) < whole.points
    assert "the lower first" in server.set("obstacle_height", [1.5, 0.4]).reason
    assert server.set("obstacle_height", "0.4 1.5").successful
    assert "from 0.40 to 1.5 m" in ros.distill(save_as="map.yaml").message
