"""Starting beside a distribution's packages, and with nowhere to write."""

import os
import subprocess
import sys
import tempfile

import pytest

from optmap_ros.core.host import spare_cache
from support.runs import ROOT

KERNEL = """
from optmap_ros.core.compiled import njit

@njit(cache=True)
def double(number):
    return 2 * number
"""


def python(code, folder, **variables):
    environment = {**os.environ, "PYTHONPATH": f"{folder}:{ROOT}", **variables}
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"):
        environment.pop(name, None)
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.slow
def test_an_old_coverage_and_an_old_mpl_toolkits_are_harmless(tmp_path):
    (tmp_path / "coverage.py").write_text("__version__ = '6.2'")  # It has no `types`.
    (tmp_path / "mpl_toolkits.py").touch()
    code = "import optmap_ros.core.compiled, matplotlib.figure, coverage as c; print(c.__version__)"
    assert python(code, tmp_path) == ["6.2"]


@pytest.mark.slow
@pytest.mark.parametrize("has_spare", [True, False])
def test_a_read_only_install_runs_without_a_home(tmp_path, has_spare):
    (tmp_path / "kernel.py").write_text(KERNEL)
    (tmp_path / "__pycache__").touch()  # A file in a folder's place stops root too.
    if not has_spare:
        (tmp_path / f"optmap-{os.getuid()}").touch()
    code = "import kernel, os; print(kernel.double(21), 'MPLCONFIGDIR' in os.environ)"
    assert python(code, tmp_path, HOME=os.devnull, TMPDIR=str(tmp_path)) == ["42", str(has_spare)]
    assert bool(list(tmp_path.rglob("*.nbi"))) == has_spare


@pytest.mark.slow
def test_the_cache_follows_helpers_and_constants_of_other_files_and_nothing_else(tmp_path):
    kernel = KERNEL.replace("2 * number", "inner(number) + OFFSET")
    (tmp_path / "kernel.py").write_text("from helper import OFFSET, inner\n" + kernel)
    code = "from kernel import double as d; print(d(21), len(d.stats.cache_hits))"

    def with_helper(factor, offset, rest=""):
        helper = KERNEL.replace("double", "inner").replace("2 *", f"{factor} *")
        (tmp_path / "helper.py").write_text(f"OFFSET = {offset}\n{helper}\n{rest}")
        return python(code, tmp_path, PYTHONDONTWRITEBYTECODE="1")

    assert with_helper(2, 0) == ["42", "0"]
    assert with_helper(2, 0, "UNUSED = 1") == ["42", "1"]
    assert with_helper(10, 0) == ["210", "0"]
    assert with_helper(10, 5) == ["215", "0"]


def test_a_cache_that_others_could_fill_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    spare_cache("numba").parent.chmod(0o777)
    assert spare_cache("numba") is None
