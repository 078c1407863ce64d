"""LiDAR models: which rays a scan fires, how far they reach and how noisy they are."""

from dataclasses import dataclass

import numpy as np

from optmap_ros.core.arrays import Array


@dataclass(frozen=True)
class Sensor:
    rows: int = 32
    columns: int = 1024
    elevation: tuple[float, float] = (-22.5, 22.5)  # Degrees.
    azimuth_span: float = 360.0
    repeating: bool = True  # False scatters the rays anew for each scan, as a Livox does.
    max_range: float = 80.0
    noise: float = 0.01

    def directions(self, rng: np.random.Generator) -> Array:
        count = self.rows * self.columns
        if self.repeating:
            up = np.repeat(np.linspace(0, 1, self.rows), self.columns)
            around = np.tile(np.arange(self.columns) + rng.random(), self.rows) / self.columns
        elif self.azimuth_span < 180:
            radius, angle = 0.5 * rng.random(count) ** 0.6, rng.uniform(0, 2 * np.pi, count)
            up, around = 0.5 + radius * np.sin(angle), 0.5 + radius * np.cos(angle)
        else:
            up, around = rng.random(count), rng.random(count)
        low, high = np.radians(self.elevation)
        pitch = (low + up * (high - low)).astype(np.float32)
        yaw = (np.radians(self.azimuth_span) * (around - 0.5)).astype(np.float32)
        level = np.cos(pitch)
        return np.stack([level * np.cos(yaw), level * np.sin(yaw), np.sin(pitch)], axis=1)


SENSORS = {
    "vlp16": Sensor(16, 1800, (-15, 15), max_range=100, noise=0.015),
    "hdl32": Sensor(32, 1024, (-30.7, 10.7), noise=0.02),
    "os0_64": Sensor(64, 1024, (-45, 45), max_range=50),
    "os1_32": Sensor(32, 512),
    "os1_128": Sensor(128, 2048, max_range=120),
    "mid360": Sensor(40, 500, (-7, 52), repeating=False, max_range=40, noise=0.02),
    "avia": Sensor(48, 500, (-38.5, 38.5), 70.4, repeating=False, max_range=200, noise=0.02),
}


def random_sensor(rng: np.random.Generator) -> Sensor:
    """A spinning, dome or forward-looking sensor, in about the mix that robots carry."""
    reach, noise = rng.uniform(30, 130), rng.uniform(0.005, 0.03)
    kind = rng.random()
    if kind < 0.2:
        span, half = rng.uniform(60, 120), rng.uniform(12, 40)
        return Sensor(40, 400, (-half, half), span, False, 1.5 * reach, noise)
    if kind < 0.4:
        return Sensor(40, 450, (-7, 52), 360, False, rng.uniform(25, 70), noise)
    rows = int(rng.choice([16, 32, 32, 64, 128]))
    half = rng.uniform(11, 20) if rows == 16 else rng.uniform(13, 50)
    centre = rng.choice([0, 0, -10, -12, 10])
    columns = max(256, 20_000 // rows)
    return Sensor(rows, columns, (centre - half, centre + half), 360, True, reach, noise)
