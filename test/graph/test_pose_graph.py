import numpy as np
import pytest

from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_step, separation
from optmap_ros.graph.chains import predict
from optmap_ros.graph.outliers import solve_robustly
from optmap_ros.graph.solver import Factors, solve

LAP = 120
ODOMETRY, LOOP = np.repeat([0.002, 0.02], 3), np.repeat([0.002, 0.03], 3)


def laps(count=2.5):
    angles = np.arange(int(LAP * count)) * 2 * np.pi / LAP
    places = np.c_[40 * np.cos(angles), 40 * np.sin(angles), 3 * np.sin(2 * angles)]
    return pose_from_euler(places, np.c_[0.1 * np.sin(angles), 0 * angles, angles + np.pi / 2])


def measure(truth, first, second, sigmas, bias=0.0, seed=0):
    first, second = np.asarray(first), np.asarray(second)
    noise = np.random.default_rng(seed).normal(bias * sigmas, sigmas, (len(first), 6))
    measured = invert(truth[first]) @ truth[second] @ pose_from_step(noise)
    return Factors(first, second, measured, np.tile(np.diag(sigmas**-2.0), (len(first), 1, 1)))


def graph(bias=1.0):
    truth = laps()
    nodes = np.arange(len(truth))
    odometry, start = measure(truth, nodes[:-1], nodes[1:], ODOMETRY, bias), [truth[0]]
    for step in odometry.measured:
        start.append(start[-1] @ step)
    loops = measure(truth, nodes[:-LAP:5], nodes[LAP::5], LOOP, seed=1)
    return truth, np.array(start), odometry, loops


def seam(poses, truth):
    return separation(*(invert(each[:-LAP]) @ each[LAP:] for each in (poses, truth))).max()


@pytest.mark.parametrize("place", [(0, 0, 0), (512_000, 5_403_000, 300)])
def test_exact_factors_give_the_truth_from_a_start_that_is_far_off(place):
    truth, start, *factors = graph(bias=3.0)
    factors, move = factors[0].joined(factors[1]), pose_from_euler(place, [0, 0, 1])
    exact = factors._replace(measured=invert(truth[factors.first]) @ truth[factors.second])
    assert separation(start, truth).max() > 50
    assert separation(solve(move @ start, exact), move @ truth).max() < 1e-3


def test_the_optimum_is_gtsams():
    gtsam = pytest.importorskip("gtsam", reason="gtsam has no wheel for this machine")
    _, start, odometry, loops = graph()
    mixing = np.random.default_rng(2).normal(np.eye(6), 0.2, loops.information.shape)
    loops = loops._replace(information=mixing @ loops.information @ mixing.swapaxes(1, 2))
    factors, theirs, values = odometry.joined(loops), gtsam.NonlinearFactorGraph(), gtsam.Values()
    theirs.add(gtsam.NonlinearEqualityPose3(0, gtsam.Pose3(start[0])))
    for first, second, measured, information in zip(*factors, strict=True):
        noise = gtsam.noiseModel.Gaussian.Information(information)
        theirs.add(gtsam.BetweenFactorPose3(first, second, gtsam.Pose3(measured), noise))
    for node, pose in enumerate(start):
        values.insert(node, gtsam.Pose3(pose))
    found = gtsam.LevenbergMarquardtOptimizer(theirs, values).optimize()
    expected = np.array([found.atPose3(node).matrix() for node in range(len(start))])
    ours = solve(start, factors)
    assert separation(ours, expected).max() < 0.02
    assert factors.chi_squares(ours).sum() == pytest.approx(2 * theirs.error(found), rel=1e-3)


@pytest.mark.parametrize("later", [[152], [151, 152, 153], [271, 272, 273, 274]])
@pytest.mark.parametrize("aside", [(0, 5, 0), (25, 0, 3)])
def test_false_loops_that_agree_with_each_other_are_rejected(later, aside):
    truth, start, odometry, loops = graph()
    false = measure(truth, np.subtract(later, LAP), later, LOOP)
    false = false._replace(measured=false.measured @ pose_from_euler(aside, [0, 0, 0]))
    groups = np.r_[np.arange(len(loops.first)) // 12, [9] * len(later)]
    poses, kept = solve_robustly(start, odometry, loops.joined(false), groups)
    assert kept.tolist() == (groups != 9).tolist()
    assert seam(poses, truth) < 0.35 < 10 < seam(start, truth)


def test_a_prediction_takes_the_surest_chain_and_bounds_its_error():
    truth, _, odometry, loops = graph()
    for factors, least, most in ((odometry, 20, 500), (odometry.joined(loops), 0, 1)):
        errors = np.tile([0.008, 0.08], (len(factors.first), 1))
        poses, reach, _ = predict(250, *factors[:3], errors)
        off = np.linalg.norm((invert(poses) - invert(truth) @ truth[250])[:, :3, 3], axis=1)
        assert (off <= reach + 1e-9).all() and least < reach[10] < most
