"""The benchmarks are too slow for CI, and need their rivals. This keeps their imports true."""

import ast

import pytest

from support.runs import ROOT

pytestmark = pytest.mark.slow


def test_what_they_import_of_ours_exists():
    imports = [
        node
        for file in (ROOT / "benchmarks").glob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("optmap_ros", "support"))
    ]
    assert imports
    for node in imports:
        module = __import__(node.module, fromlist=[alias.name for alias in node.names])
        assert [alias.name for alias in node.names if not hasattr(module, alias.name)] == []
