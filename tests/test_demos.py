"""The demos and the README's example, run as a user runs them."""

import re
import shutil

import vide_fem as vf

import mpmath
import numpy as np
import pytest
import ufl

from cases import numbers
from helpers import ROOT, Space, python

pytestmark = pytest.mark.serial


def test_all_of_the_papers_tables():
    assert "164 of 164 values agree" in python(ROOT / "demos/paper_tables.py")


def test_the_papers_examples_with_ordinary_elements():
    said = python(ROOT / "demos/paper_examples.py", "--cells", 64, ranks=2)
    orders = [float(x) for x in re.findall(r"order (\S+)", said)]
    assert orders == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        *(("heat_wave", 1e-4), ("duct_flow", 1e-3), ("population_front", 0.03)),
        *(("subdiffusion", 1e-3), ("oldroyd_flow", 1e-3), ("lossy_wave", 1e-3), ("creep", 0.01)),
        ("three_species", 1e-5),
    ],
)
def test_physical_demos_agree_with_theory(tmp_path, name, tolerance):
    said = python(ROOT / f"demos/{name}.py", ranks=2, cwd=tmp_path)
    found, theory = re.search(r": ([\d.]+); theory: (\d+\.\d+)", said).groups()
    assert float(found) == pytest.approx(float(theory), rel=tolerance)
    assert (tmp_path / f"out/{name}.png").exists()


def test_sweep_demo(tmp_path):
    """Long memory that fades fast conducts least."""
    said = python(ROOT / "demos/sweep.py", ranks=2, cwd=tmp_path)
    assert "alpha_1 = 0.8, alpha_2 = 0.8, kappa = 10.0" in said


def test_the_plate_balances_its_heat(tmp_path):
    python("-m", "vide_fem", "run", ROOT / "demos/plate.toml", "--out", tmp_path, ranks=2)
    t, _, heat, *_, flux = numbers(tmp_path / "series.csv").T
    lost = np.diff(t)[1:] @ (flux[1:-1] + flux[2:]) / 2
    assert heat[-1] - lost == pytest.approx(60 * np.pi * 0.01 * (1 - np.exp(-1)), rel=2e-3)


def test_readme_example(tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.S)[1]
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    said = python("-c", example, ranks=2, cwd=tmp_path)
    assert re.search(r"# (0\.\d+)", example)[1] in said


def test_the_arguments_in_the_list_of_models():
    """All must run. The two kinds of tempering are checked against Laplace inversion too."""
    s, found = Space([3]), []
    names = {"vf": vf, "D": vf.Derivative, "C": vf.Convolution, "v": s.v, "dx": ufl.dx}
    names |= {"M": s.mass, "L": s.mass, "E": s.mass, "a": 0.6, "b": 0.3, "kappa": 2.0}
    names |= dict.fromkeys(["c", "g", "r", "tau", "rho", "v0"], 0.7)
    names |= dict.fromkeys(["beta", "kernel"], vf.TemperedKernel(0.5, 1.0))
    names |= {"moduli": [1, 2], "rates": [1, 9]}
    text = (ROOT / "docs/models.md").read_text(encoding="utf-8")
    for arguments in re.findall(r"\| `((?:terms|memory|A)=.*?)` \|", text):
        problem = vf.Problem(s.V, u0=1.0, **eval(f"dict({arguments})", names))
        found.append(vf.solve(problem, vf.Adaptive(1.0, 1e-6)).integral())
    assert len(found) == 21
    for value, less in zip(found[-2:], (0, 2**0.6), strict=True):
        expected = mpmath.invertlaplace(lambda z: (z + 2) ** -0.4 / ((z + 2) ** 0.6 + 1 - less), 1)  # noqa: B023
        assert value == pytest.approx(float(expected), abs=3e-6)


def test_starter_case_from_an_installed_copy(tmp_path):
    """Builds the package as pip does, so that a file left out of it is missed here."""
    pytest.importorskip("setuptools", "77")
    for name in ("vide_fem", "pyproject.toml", "README.md", "LICENSE"):
        (shutil.copytree if name == "vide_fem" else shutil.copy)(ROOT / name, tmp_path / name)
    python("-c", "from setuptools import build_meta; build_meta.build_wheel('dist')", cwd=tmp_path)
    shutil.unpack_archive(next(tmp_path.glob("dist/*.whl")), tmp_path / "site", "zip")
    (tmp_path / "site/case.toml").write_text(python("-m", "vide_fem", "new", cwd=tmp_path / "site"))
    assert "128 steps" in python("-m", "vide_fem", "run", "case.toml", cwd=tmp_path / "site")
