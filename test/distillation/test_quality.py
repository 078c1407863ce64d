"""How good the maps are, against the true voxel sets of simulated runs."""

from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import Distiller, Query, distill
from optmap_ros.distillation.eligibility import eligible_rows
from optmap_ros.lab.evaluation import Truth
from optmap_ros.lab.simulation import scenarios
from support.runs import SMALL_SENSOR, record


@pytest.fixture(scope="module")
def patrol(tmp_path_factory):
    return record(tmp_path_factory.mktemp("patrol"), scenarios.patrol(step=2.0).scans())


@pytest.fixture(scope="module")
def truth(patrol):
    return Truth(Distiller(patrol).catalog)


def test_fifteen_laps_do_not_crowd_out_the_excursion(truth):
    assert truth.score("optmap", 12) >= 0.90
    assert truth.score("coverage", 12) >= 0.97
    assert truth.score("even-metres", 12) < 0.8


def test_both_sides_of_a_thin_wall(tmp_path):
    truth = Truth(Distiller(record(tmp_path, scenarios.thin_wall(step=0.2).scans())).catalog)
    assert truth.score("optmap", 8) >= 0.90
    assert truth.score("coverage", 8) >= 0.97


@pytest.mark.parametrize("method", ["optmap", "coverage", "paper", "random"])
@pytest.mark.parametrize("balls", [[], [(60, -60, 0, 30)]])
@pytest.mark.parametrize("k", [3, 20])
def test_coverage_is_estimated_within_three_hundredths(patrol, truth, method, balls, k):
    query = Query(k=k, method=method, balls=balls)
    result = Distiller(patrol).distill(query)
    chosen = np.searchsorted(truth.catalog.stamps, result.stamps_ns)
    exact = truth.count(chosen) / truth.count(eligible_rows(truth.catalog, query))
    assert result.coverage == pytest.approx(exact, abs=0.03)


def test_standing_still_changes_nothing(tmp_path):
    run = replace(scenarios.drive(step=6.0), sensor=SMALL_SENSOR)
    moving = list(run.scans())
    still = replace(run, poses=run.poses[[40] * 600], start=moving[40][0] + 1).scans()
    waiting = [(moving[40][0] + 1 + n, *scan[1:]) for n, scan in enumerate(still)]
    covered = []
    for name, scans in (("moving", moving), ("waiting", [*moving[:41], *waiting, *moving[41:]])):
        result = distill(record(tmp_path / name, scans), 15)
        covered.append(len(np.unique(np.floor(result.points[:, :3] / 0.5), axis=0)))
    whole = Truth(Distiller(tmp_path / "moving").catalog)
    assert abs(covered[0] - covered[1]) / whole.count(whole.rows) <= 0.01
