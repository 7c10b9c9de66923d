"""Conditions on tagged interior faces, and the flux through those that have none."""

import numpy as np
import pytest
from flow_samples import iterations, notes, solve_case
from mpi4py import MPI

import wgpar
from wgpar import Boundary, InputError, Problem
from wgpar.mesh.geometry import face_geometry
from wgpar.mesh.orientation import orientation
from wgpar.schemes.scheme import SCHEMES

STILL = Boundary([0, 0])


def tagged(comm, kind, n, shape=lambda points: points, seed=0, surfaces=None, **tags):
    """A generated mesh with its points in a random order, and the faces whose centres satisfy each of `tags`."""
    mesh = wgpar.generate_mesh(kind, n, comm=MPI.COMM_SELF).local
    number = np.random.default_rng(seed).permutation(len(mesh.points))
    loops = np.split(number[mesh.face_vertices.values], mesh.face_vertices.offsets[1:-1])
    cells = [[loops[face] for face in own] for own in np.split(mesh.cell_faces.values, mesh.cell_faces.offsets[1:-1])]
    points, centres = mesh.points[np.argsort(number)], face_geometry(mesh)[2].T.round(9)
    if mesh.dim == 2:
        cells = [np.unique(cell) for cell in cells]
        cells = [cell[np.argsort(np.arctan2(*(points[cell] - points[cell].mean(axis=0)).T))] for cell in cells]
    groups = mesh.face_tags | {name: np.flatnonzero(holds(*centres)) for name, holds in tags.items()}
    boundaries = {name: [loops[face] for face in faces] for name, faces in groups.items()}
    return wgpar.mesh_from_arrays(shape(points), cells, boundaries, comm=comm, surfaces=surfaces)


def middle(x, *_):
    return x == 0.5


def lower_half(x, y, *_):
    return (x == 0.5) & (y < 0.5)


@pytest.mark.parametrize(
    ("kind", "method", "stress"),
    [*(("triangles", method, None) for method in SCHEMES), ("quadrilaterals", "reconstructed", "symmetric")],
)
def test_two_channels_flow_apart(comm, kind, method, stress):
    """Up the left half under p = 2 (1 - y), and down the right half under p = 6 y."""
    mesh = tagged(comm, kind, 6 if method == "cdg" else 2, wall=middle, top=lambda x, y: (y == 1) & (x > 0.5))
    flow = Boundary([0, "where(x < 0.5, x*(0.5 - x), -3*(x - 0.5)*(1 - x))"])
    ends = {"ymin": Boundary(pressure="where(x < 0.5, 2, 0)"), "top": Boundary(pressure=6)} if stress is None else {}
    problem = Problem(boundary={"wall": STILL, "default": flow} | ends, stress=stress)
    solution = wgpar.solve(mesh, problem, method, 2, solver="direct")
    velocity, pressure = solution.probe([[0.49, 0.3], [0.51, 0.3]])
    np.testing.assert_allclose(velocity, [[0, 0.0049], [0, -0.0147]], atol=1e-9)
    left, right = (1, 3) if ends else (0, 0)  # the mean pressures
    np.testing.assert_allclose(pressure, [left + 0.4, right - 1.2], atol=1e-8)
    wall, torque = solution.boundaries["wall"], -0.5 - (left - right) / 2 + 8 / 12
    assert [wall["area"], wall["flux"], wall["mean_pressure"]] == pytest.approx([1, 0, (left + right) / 2], abs=1e-8)
    assert [*wall["force"], wall["torque"]] == pytest.approx([left - right, 0.5 - 1.5, torque], abs=1e-8)
    assert ("shuts off fluid" in notes(solution)) == (not ends)
    assert "no wall" not in notes(solution)


@pytest.mark.parametrize(
    ("kind", "n", "method"),
    [("triangles", 6, "cdg"), ("triangles", 2, "reconstructed"), ("tetrahedra", 2, "superconvergent")],
)
def test_the_pressure_jumps_across_a_wall_with_a_free_edge(comm, kind, n, method):
    """A shear flow along the wall, with a weight on one side of it."""
    mesh = tagged(comm, kind, n, wall=lower_half)
    shear, weight = [0, "x", 0][: mesh.dim], [0, "where(x < 0.5, where(y < 0.5, -1, 0), 0)", 0][: mesh.dim]
    boundary = {"wall": Boundary([0, 0.5, 0][: mesh.dim]), "all": Boundary(shear, where="x > -1")}
    solution = wgpar.solve(mesh, Problem(force=weight, boundary=boundary), method, rtol=1e-10)
    velocity, pressure = solution.probe(np.array([[0.49, 0.1, 0.3], [0.51, 0.1, 0.3]])[:, : mesh.dim])
    np.testing.assert_allclose(velocity[:, :2], [[0, 0.49], [0, 0.51]], atol=1e-7)
    assert pressure[0] - pressure[1] == pytest.approx(0.4, abs=1e-6)
    assert solution.force("wall")[:2] == pytest.approx([0.125, 0], abs=1e-6)
    assert "shuts off" not in notes(solution)


@pytest.mark.parametrize(("method", "n", "noted"), [("cdg", 4, True), ("cdg", 8, False), ("reconstructed", 4, False)])
def test_a_continuous_pressure_across_a_wall_of_one_face_is_noted(comm, method, n, noted):
    mesh = tagged(comm, "triangles", n, plate=lambda x, y: (x == 0.5) & (y > 0.25) & (y < 0.5))
    solution = wgpar.solve(mesh, Problem(boundary={"plate": STILL, "default": Boundary([1, 0])}), method)
    assert ("plate is one face wide" in notes(solution)) == noted


def test_a_wall_on_the_border_of_ranks_and_one_that_slips(comm):
    """Of two cells, each has a rank to itself in a parallel run, and no vertex of the wall is inside."""
    mesh = wgpar.mesh_from_arrays(
        [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]], {"wall": [[0, 2]]}, comm=comm
    )
    along = Boundary(["where(y > x, 1, -2)"] * 2)
    solution = wgpar.solve(mesh, Problem(boundary={"wall": Boundary(slip=True), "default": along}))
    np.testing.assert_allclose(solution.probe([[0.4, 0.5], [0.5, 0.4]])[0], [[1, 1], [-2, -2]], atol=1e-6)
    assert solution.boundaries["wall"]["area"] == pytest.approx(np.sqrt(2))


def test_walls_that_cross_and_the_balance_of_each_room(comm):
    mesh = tagged(comm, "triangles", 2, walls=lambda x, y: (x == 0.5) | (y == 0.5))
    with wgpar.LinearSystem(mesh, Problem(force=[0, -1], boundary={"walls": STILL, "default": STILL})) as system:
        pressure = system.solve().probe([[0.2, 0.1], [0.7, 0.6]])[1]
        np.testing.assert_allclose(pressure, 0.15, atol=1e-7)
        with pytest.raises(InputError, match=r"net .* the piece of the mesh"):
            system.solve(boundary={"default": Boundary([1, 0])})
        moving = system.solve(boundary=dict.fromkeys(["walls", "default"], Boundary([1, 0])))
    np.testing.assert_allclose(moving.probe([0.3, 0.4])[0], [[1, 0]], atol=1e-7)
    with pytest.raises(InputError, match=r"boundary\.walls is interior.*Only velocity and slip"):
        wgpar.solve(mesh, Problem(boundary={"walls": Boundary(traction=[0, 0]), "default": STILL}))


def quarter_ring(comm, **tags):
    def ring(points):
        return (1 + points[:, :1]) * np.column_stack([np.cos(angles := points[:, 1] * np.pi / 2), np.sin(angles)])

    return tagged(comm, "triangles", 4, ring, surfaces=[f"x^2 + y^2 - {r}^2" for r in (1, 1.5, 2)], **tags)


def test_a_curved_wall_turns_between_two_couette_flows(comm, shared_tmp):
    """The speed a r + b / r is 1.5 at r = 1.5, and 0 at r = 1 and 2. A quarter turn has the torque π b."""
    spin = "where(x^2 + y^2 < 2.25, 1.8*(1 - 1/(x^2 + y^2)), 9/7*(4/(x^2 + y^2) - 1))"
    boundary = {"wall": Boundary(["-y", "x"]), "default": Boundary([f"-y*{spin}", f"x*{spin}"])}
    problem = Problem(boundary=boundary, stress="symmetric")
    solution = wgpar.solve(quarter_ring(comm, wall=middle), problem, degree=2, solver="direct")
    assert solution.boundaries["wall"]["area"] == pytest.approx(0.75 * np.pi, rel=1e-6)
    assert solution.torque("wall") == pytest.approx(-np.pi * (1.8 + 36 / 7), rel=1e-4)
    solution.save(shared_tmp / "ring.h5")
    points = [[1.48 * np.cos(0.2), 1.48 * np.sin(0.2)], [1.52 * np.cos(0.2), 1.52 * np.sin(0.2)]]
    speeds = np.linalg.norm(wgpar.load_solution(shared_tmp / "ring.h5", comm).probe(points)[0], axis=1)
    np.testing.assert_allclose(speeds, [1.8 * (1.48 - 1 / 1.48), 9 / 7 * (4 / 1.52 - 1.52)], rtol=1e-3)


def test_the_flux_through_a_curved_surface(comm):
    problem = Problem(force=[1, 1], boundary={"default": Boundary(["x/(x^2 + y^2)", "y/(x^2 + y^2)"])})
    arc = wgpar.solve(quarter_ring(comm, arc=middle), problem, solver="direct").boundaries["arc"]
    assert [arc["area"], arc["flux"]] == pytest.approx([0.75 * np.pi, np.pi / 2], rel=1e-4)
    assert arc["mean_pressure"] == pytest.approx(4 / np.pi * (1.5 - 14 / 9), abs=2e-3)


@pytest.mark.parametrize(
    ("kind", "n", "method", "seed"),
    [
        ("triangles", 4, "cdg", 0),
        ("triangles", 4, "pressure-robust", 1),
        ("quadrilaterals", 4, "darcy-stokes", 2),
        ("tetrahedra", 2, "reconstructed", 3),
        ("hexahedra", 2, "reconstructed", 4),
    ],
)
def test_the_flux_through_a_surface_goes_along_its_main_axis(comm, kind, n, method, seed):
    tags = {
        "cut": middle,
        "bent": lambda x, y, *_: ((y == 0.5) & (x < 0.5)) | lower_half(x, y),
        "tee": lambda x, y, *_: (y == 0.5) | lower_half(x, y),
        "hook": lambda x, y, *_: (x == 0) | (y == 0.5),
    }
    mesh = tagged(comm, kind, n, seed=seed, **tags)
    problem = Problem(force=[1, 0, 0][: mesh.dim], boundary={"default": Boundary([-2, "3 + x", 0][: mesh.dim])})
    solution = wgpar.solve(mesh, problem, method, 4 - mesh.dim, solver="direct")
    bent = solution.boundaries["bent"]
    assert [solution.flux("cut"), bent["flux"]] == pytest.approx([-2, -1 + 1.625])
    assert [bent["area"], bent["mean_pressure"]] == pytest.approx([1, -0.125])
    assert not solution.force("bent").any()
    assert solution.boundaries["hook"] == solution.boundaries["xmin"]
    assert "tee" not in solution.boundaries
    assert "cut, bent, tee, hook have no condition" in notes(solution)
    assert "those of tee, hook is not reported" in notes(solution)


def test_a_section_may_run_along_a_wall(comm):
    mesh = tagged(comm, "triangles", 4, wall=lower_half, section=middle)
    boundary = {"xmin": Boundary(["6*y*(1 - y)", 0]), "xmax": Boundary(pressure=0), "wall": STILL, "default": STILL}
    section = wgpar.solve(mesh, Problem(boundary=boundary), solver="direct").boundaries["section"]
    assert [section["area"], section["flux"]] == pytest.approx([1, 1])


def test_closed_sheets_face_outward_and_a_mobius_strip_has_no_side(comm):
    def turned(faces):
        """The faces are dealt out in turn, so that no rank has two that touch."""
        own = faces[comm.rank :: comm.size]
        return orientation(comm, own.reshape(-1, own.shape[2]), np.full(len(own), own.shape[1]))

    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 13)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]).round(9) + 0.0
    edges, signs = np.stack([circle[:-1], circle[1:]], axis=1), rng.choice([-1, 1], 24)
    edges = np.array([edge[::sign] for edge, sign in zip([*edges, *(edges + 5)], signs, strict=True)])
    np.testing.assert_array_equal(turned(edges), signs[comm.rank :: comm.size])
    np.testing.assert_array_equal(turned(edges[:1]), signs[:1][comm.rank :])
    assert turned(np.vstack([edges, [[circle[0], [0, 0]]]])) is None

    def band(twist):
        across = np.column_stack([circle * np.sin(twist * angles)[:, None], np.cos(twist * angles)]) / 4
        low, high = ((np.pad(circle, ((0, 0), (0, 1))) + side * across).round(9) + 0.0 for side in (-1, 1))
        return np.stack([low[:-1], low[1:], high[1:], high[:-1]], axis=1)

    tube = np.array([face[::sign] for face, sign in zip(band(0), signs[:12], strict=True)])
    np.testing.assert_array_equal(turned(tube), signs[comm.rank : 12 : comm.size])
    np.testing.assert_array_equal(turned(tube[:1]), signs[:1][comm.rank :])
    assert turned(band(0.5)) is None


def test_a_plate_with_no_condition_lets_the_flow_pass(comm):
    solution = solve_case("plate", comm)
    assert solution.flux("plate") == pytest.approx(3 * (0.8**2 - 0.2**2) - 2 * (0.8**3 - 0.2**3))
    assert solution.boundaries["plate"]["mean_pressure"] == pytest.approx(12)
    assert "plate have no condition, so they are no wall" in notes(solution)


def test_a_plate_with_a_velocity_is_a_wall(comm, shared_tmp):
    """Finite differences for the stream function give the flux 0.1174. The plate's tips make the error O(h)."""
    solution, fine = (solve_case("plate", comm, "boundary.plate.velocity=[0, 0]", f"mesh.refine={n}") for n in (0, 1))
    assert 2 * fine.flux("outlet") - solution.flux("outlet") == pytest.approx(0.1174, rel=3e-3)
    assert solution.force("plate")[0] + solution.force("default")[0] == pytest.approx(24)
    assert not notes(solution)
    assert iterations(solution) < 50
    solution.write_vtk(shared_tmp / "plate.pvtu")
    solution.plot(shared_tmp / "plate.png")
    solution.save(shared_tmp / "plate.h5")
    saved, sides = wgpar.load_solution(shared_tmp / "plate.h5", comm), [[0.999, 0.5], [1.001, 0.5]]
    assert saved.boundaries == solution.boundaries
    np.testing.assert_allclose(saved.probe(sides)[1], solution.probe(sides)[1], rtol=1e-12)
    assert -np.diff(saved.probe(sides)[1]) > 15
