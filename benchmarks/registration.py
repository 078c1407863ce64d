"""How far off `register` is on the real runs, and whether its information matrix knows that."""

import time

import numpy as np
from scipy.stats import chi2

from benchmarks.inputs import FOLDER, real_run
from benchmarks.report import duration, print_table
from optmap_ros.core.geometry import invert, pose_from_step, step_of, transform
from optmap_ros.core.points import measured_points
from optmap_ros.core.sampling import downsample
from optmap_ros.matching.registration import register
from optmap_ros.matching.submap import Submap
from support.runs import read_folder

_RUNS = ("kitti00_loops", "imm_vlp16", "nclt_hdl32", "hku_avia", "hall_os0")
_PLACES = 30
_OFF = [0.01, 0.01, 0.02, 0.4, 0.4, 0.1]  # Standard deviations of the guess, in rad and m.


def run() -> None:
    rows, rng = [], np.random.default_rng(0)
    for name in filter(real_run, _RUNS):
        scans, trials = read_folder(FOLDER / f"{name}_files" / name), []
        for i in np.linspace(5, len(scans) - 6, _PLACES).astype(int):
            others = (
                transform(invert(scans[i][2]) @ pose, downsample(measured_points(points), 3200))
                for _, points, pose in scans[i - 5 : i + 4 : 2]
            )
            scan = downsample(measured_points(scans[i][1]), 1500)
            trials.append((scan, np.concatenate(list(others)), pose_from_step(rng.normal(0, _OFF))))
        started = time.process_time()
        fits = [register(scan, Submap(target), guess, 1.5) for scan, target, guess in trials]
        took = duration((time.process_time() - started) / len(trials))
        errors = step_of(invert(np.array([fit.pose for fit in fits])))
        turn, shift = np.median(np.linalg.norm(errors.reshape(-1, 2, 3), axis=2), axis=0)
        squares = [error @ fit.information @ error for error, fit in zip(errors, fits, strict=True)]
        predicted = np.sqrt(np.median(squares) / chi2.median(6))
        rows.append([name, f"{shift:.3f} m, {np.degrees(turn):.2f}°", f"{predicted:.1f}", took])
    print_table("Registration", ["Run", "Median error", "Over the predicted", "CPU time"], rows)
