"""The package as it is installed and imported."""

import ast
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.serial

# From the bottom up. A module imports from its own layer and from those before it.
LAYERS = [
    {"_environment", "_arrays", "_parallel", "_jit"},
    {"_linalg"},
    {"newton", "_hardening", "_material", "_elements"},
    {"_io", "_body", "_predictor", "_validation"},
    {"_store", "_problem", "_hp"},
    {"_stepping"},
]


def imports(path):
    """The top-level parts of the package, and the other packages, that a file imports."""
    package = path.relative_to(ROOT / "dolfinx_ssnplast").parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (node.level == 0 or node.level > len(package)):
            yield node.module.split(".")[0]


def test_imports_point_one_way():
    level = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "dolfinx_ssnplast").rglob("*.py"):
        part = path.relative_to(ROOT / "dolfinx_ssnplast").parts[0].removesuffix(".py")
        if part == "__init__":
            continue
        used = set(imports(path))
        assert all(level.get(name, 0) <= level[part] for name in used), path
        if part in ("newton", "_linalg"):
            assert not used & {"dolfinx", "ufl", "basix", "_elements", "_material"}, path
        if part == "_elements":
            assert "newton" not in used, path


@pytest.mark.parametrize(
    ("fake", "message"),
    [
        ("None", "cannot import DOLFINx"),
        ("Fake(__version__='0.10.0', default_scalar_type=numpy.float64)", "0.10.0 is too old"),
        ("Fake(__version__='0.11.0', default_scalar_type=numpy.complex128)", "complex128"),
    ],
)
def test_unusable_dolfinx_gets_a_clear_message(fake, message):
    script = f"""
import sys, numpy
from mpi4py import MPI
import dolfinx.fem.petsc
from types import SimpleNamespace as Fake
sys.modules["dolfinx"] = {fake}
import dolfinx_ssnplast
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    last = run.stderr.splitlines()[-1]
    assert last.startswith("ImportError")
    assert message in last
    assert '"wheels"' in last


def test_wheel_is_complete_and_leaves_dolfinx_alone(tmp_path):
    shutil.copytree(ROOT / "dolfinx_ssnplast", tmp_path / "dolfinx_ssnplast")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "."], cwd=tmp_path, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        metadata = wheel.read(next(name for name in names if name.endswith("METADATA"))).decode()
    sources = (path for path in (ROOT / "dolfinx_ssnplast").rglob("*.*") if path.suffix != ".pyc")
    assert {str(path.relative_to(ROOT)) for path in sources} <= names
    assert "License-Expression: MIT" in metadata
    always = [
        line
        for line in metadata.splitlines()
        if line.startswith("Requires-Dist") and "extra" not in line
    ]
    assert not [
        line
        for line in always
        if any(word in line for word in ("dolfinx", "fenics", "petsc", "mpi"))
    ]
