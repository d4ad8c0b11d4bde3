"""Imports go one way, and the public names are deliberate."""

import ast
import graphlib
import re
from pathlib import Path

import ncreg

ROOT = Path(ncreg.__file__).parent
ORDER = """errors control compiled blas parallel data penalties losses families solvers selection inference formula
    design options curves distributed results render equation refit storage fitting updating validation fitted api
    covariance graphs simulation precompiling sklearn __init__""".split()


def imports(file):
    """The files of this package that a file imports."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                places = [base / f"{name.name}.py", base / name.name / "__init__.py", base.with_suffix(".py")]
                yield next((place for place in places if place.exists()), base / "__init__.py")


def layer(file):
    return ORDER.index(file.relative_to(ROOT).parts[0].removesuffix(".py"))


def test_imports_go_one_way():
    graph = {file: set(imports(file)) for file in ROOT.rglob("*.py")}
    assert not [(file, other) for file, others in graph.items() for other in others if layer(other) > layer(file)]
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle within a layer


def test_only_one_file_uses_the_private_interfaces_of_numba():
    private = re.compile(r"numba\.(core|extending)|llvmlite|@intrinsic")
    users = [file.name for file in ROOT.rglob("*.py") if private.search(file.read_text(encoding="utf-8"))]
    assert users == ["compiled.py"]


def test_the_public_members_of_a_fit():
    members = """params cutpoints support lam gamma nobs fittedvalues resid path cv select at predict summary tidy
        glance plot refit oracle support_report mfdr stability infer save score cv_predict update variables
        check_hazards equation validate effect"""
    assert {name for name in dir(ncreg.Fit) if not name.startswith("_")} == set(members.split())
