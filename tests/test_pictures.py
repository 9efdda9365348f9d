"""What the pictures show: sections, colours in their places, scales and labels."""

import vide_fem as vf
from mpi4py import MPI
from vide_fem._app.output import curves, render, surfaces
from vide_fem._app.output.figures import new_figure
from vide_fem._app.output.sampling import Sampler

import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib import cm, colors

pytestmark = pytest.mark.serial


def sampled(kind, element, formula):
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 3, 3, 2, getattr(mesh.CellType, kind))
    u = fem.Function(fem.functionspace(cube, element))
    u.interpolate(formula)
    return Sampler(u.function_space)(u)


@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
def test_a_cut_is_flat_and_whole_and_the_skin_has_no_inner_faces(kind, element):
    field = sampled(kind, element, lambda x: x[0] + 2 * x[1] - x[2])
    for surface, area in [(surfaces.skin(field), 6), (surfaces.section(field, 1, 0.41), 1)]:
        points = surface.corners @ field.points
        a, b, c = points.reshape(-1, 3, 3).transpose(1, 0, 2)
        assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(area)
        assert surface.corners @ field.values == pytest.approx(points @ [1, 2, -1])
    assert points[:, 1] == pytest.approx(0.41)


def test_a_hidden_hot_spot_is_cut_through_and_drawn_where_it_is():
    spot = np.array([[1 / 3], [2 / 3], [0.5]])
    field = sampled("tetrahedron", ("Lagrange", 1), lambda x: np.all(np.isclose(x, spot), 0) * 1.0)
    cut = render.cut_through(MPI.COMM_SELF, field, field.values)
    assert cut[1] == pytest.approx(spot[cut[0], 0], abs=1e-5)
    red = cm.ScalarMappable(colors.Normalize(0, 1), colors.ListedColormap(["blue"] * 9 + ["red"]))
    for plane, visible in [(None, False), (cut, True)]:
        view = render.View(MPI.COMM_SELF, field, surfaces.skin(field), plane)
        axes = new_figure().add_subplot()
        view.draw(axes, view.sample(field.values), red, list("xyz"))
        image, (left, right, low, high) = axes.images[0].get_array(), axes.images[0].get_extent()
        rows, columns = np.nonzero(image[..., 0] > image[..., 2])
        assert bool(len(rows)) == visible
        assert len(np.unique(image[..., 2].round(2))) >= 5  # Paper, lines and three lit sides.
    place = np.array([columns.mean(), rows.mean()]) / image.shape[1::-1]
    place = place * [right - left, high - low] + [left, low]
    assert place == pytest.approx(view._project(spot.T)[0, :2], abs=0.01)


@pytest.mark.parametrize(
    ("formula", "scale"),
    [
        (lambda t: 1 - np.exp(-5 * t), "linear"),
        (lambda t: np.sin(300 * t), "linear"),
        (lambda t: 0 * t, "linear"),
        (lambda t: 300 - np.exp(-900 * t), "log"),
        (lambda t: t**0.1, "log"),
    ],
)
def test_time_is_logarithmic_where_all_happens_early(formula, scale):
    t, axes = np.linspace(0, 1, 2000) ** 3, new_figure().add_subplot()
    axes.plot(t, formula(t))
    curves.time_axis([axes], [(t, formula(t))], {"time": "h"})
    assert (axes.get_xscale(), axes.get_xlabel()) == (scale, "t (h)")


def test_fluxes_get_a_panel_that_a_pole_does_not_flatten(tmp_path, monkeypatch):
    t, figure = np.linspace(0, 1, 200) ** 8, new_figure()
    with np.errstate(divide="ignore"):
        columns = np.transpose([t, t, t, np.where(t, t**-0.5, np.nan)])
    np.savetxt(tmp_path / "s.csv", columns, delimiter=",", header="t,l2_norm,a,flux_b", comments="")
    monkeypatch.setattr("vide_fem._app.output.figures.new_figure", lambda *_: figure)
    vf.plot_series(tmp_path / "s.csv", tmp_path / "s.png", units={"value": "K", "flux": "W"})
    assert [axes.get_ylabel() for axes in figure.axes] == ["u (K)", "inward flux (W)"]
    bottom, top = figure.axes[1].get_ylim()
    assert bottom < 1 < 10 < top < 100
