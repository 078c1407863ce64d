import shutil
from contextlib import closing

import pytest
from hypothesis import settings

from support.runs import record, small_drive

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def scans():
    return small_drive()


@pytest.fixture(scope="session")
def store(tmp_path_factory, scans):
    """Shared between tests, so only to be read."""
    return record(tmp_path_factory.mktemp("shared") / "store", scans)


@pytest.fixture
def own_store(store, tmp_path):
    return shutil.copytree(store, tmp_path / "store")


@pytest.fixture
def ros(tmp_path):
    from support.ros import Ros

    with closing(Ros(tmp_path)) as session:
        yield session


def pytest_collection_modifyitems(items):
    """Whatever starts a node or reads the real runs is slow."""
    for item in items:
        if {"ros", "served", "real"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
