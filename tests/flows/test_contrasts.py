"""The default solver holds across contrasts in friction and viscosity, in narrow gaps and on stretched cells."""

from dataclasses import replace

import numpy as np
import pytest
from flow_samples import gaussian_field, iterations, notes, pixels, pressure_drop, sinkers, solve_case

import wgpar
from wgpar import Boundary, Problem

SLIP = Boundary(slip=True)


def test_a_stiff_block_is_a_result_with_a_note(comm):
    solution = solve_case("stiff-block", comm)
    assert solution.probe([[0.5001, 0.5001]])[0][0, 1] == pytest.approx(-2.9878e-3, rel=2e-5)
    assert "Round-off stopped the relative residual" in notes(solution)


@pytest.mark.parametrize("contrast", [1e12, 1e16])
def test_round_off_that_leaves_few_digits_is_no_result(contrast, comm):
    viscosity = f"where(abs(x - 0.5) < 0.125 and abs(y - 0.5) < 0.125, {contrast}, 1)"
    with pytest.raises(wgpar.ConvergenceError, match=r"Round-off has stopped it.*contrast in viscosity"):
        solve_case("stiff-block", comm, "mesh.n=8", f"physics.viscosity={viscosity}")


def test_sinkers(comm):
    mesh, (problem, centres) = wgpar.generate_mesh("quadrilaterals", 64, comm=comm), sinkers(2)
    solution, direct = (wgpar.solve(mesh, problem, solver=solver) for solver in ("fieldsplit", "direct"))
    assert iterations(solution) <= 50
    expected = direct.probe(centres)[0]
    np.testing.assert_allclose(solution.probe(centres)[0], expected, atol=1e-6 * np.abs(expected).max())


def test_touching_spheres(comm):
    solution = solve_case("touching-spheres", comm)
    assert iterations(solution) <= 60
    assert solution.flux("outlet") == pytest.approx(6.426590e-4, rel=1e-6)


@pytest.mark.parametrize(("kind", "n"), [("voronoi", 10), ("tetrahedra", 3), ("hexahedra", 3)])
@pytest.mark.parametrize(("friction", "cap"), [(1e2, 45), (1e5, 25), (1e14, 25)])
def test_iterations_from_stokes_to_darcy(kind, n, friction, cap, comm):
    mesh = wgpar.generate_mesh(kind, n, perturb=0.2 * (kind != "hexahedra"), comm=comm)
    problem = Problem(1e-3, 1e-3 * friction, boundary=pressure_drop(Boundary(velocity=[0] * mesh.dim)))
    assert iterations(wgpar.solve(mesh, problem)) <= cap


@pytest.mark.parametrize(("kind", "n", "friction"), [("triangles", 24, 100), ("tetrahedra", 4, 50)])
def test_moderate_friction_costs_no_iterations(kind, n, friction, comm):
    mesh = wgpar.generate_mesh(kind, n, perturb=0.2, comm=comm)
    force, walls = ["y^2", "sin(3*x)", "x"][: mesh.dim], {"default": Boundary(velocity=[0] * mesh.dim)}
    stokes, porous = (wgpar.solve(mesh, Problem(1, sigma, force=force, boundary=walls)) for sigma in (0, friction))
    assert iterations(porous) <= iterations(stokes)


@pytest.mark.parametrize(("kind", "n"), [("triangles", 16), ("hexahedra", 4)])
@pytest.mark.parametrize("medium", ["vugs", "log-normal"])
def test_a_contrast_of_ten_orders(kind, n, medium, comm):
    mesh = wgpar.generate_mesh(kind, n, comm=comm)
    field = gaussian_field(n, mesh.dim, 1)
    vugs, graded = (
        np.where(field < np.quantile(field, 0.25), 0, 1e10),
        1e2 * 1e10 ** ((field - field.min()) / np.ptp(field)),
    )
    problem = Problem(resistance=pixels(vugs if medium == "vugs" else graded), boundary=pressure_drop(SLIP))
    solution, direct = (wgpar.solve(mesh, problem, solver=solver) for solver in ("fieldsplit", "direct"))
    assert iterations(solution) <= 42
    for end in ("xmin", "xmax"):
        assert solution.flux(end) == pytest.approx(direct.flux(end), rel=1e-5, abs=0)


@pytest.mark.parametrize(("kind", "n"), [("triangles", 32), ("voronoi", 24), ("tetrahedra", 5)])
def test_an_obstacle_that_cuts_the_cells(kind, n, comm):
    """Flow is left in the gap beside a slab, of width 0.47 less up to a cell."""
    mesh = wgpar.generate_mesh(kind, n, perturb=0.2, comm=comm)
    boundary = pressure_drop(SLIP) | {"ymin": Boundary(velocity=[0] * mesh.dim)}
    solution = wgpar.solve(mesh, Problem(resistance="where(y > 0.47, 1e10, 0)", boundary=boundary))
    assert iterations(solution) <= 60
    assert 0.47 - 1 / n < (12 * solution.flux("xmax")) ** (1 / 3) < 0.47
    assert "The resistance jumps inside" in notes(solution)


def test_flat_cells_in_a_layered_reservoir(comm):
    unit = wgpar.generate_mesh("hexahedra", 4, comm=comm)
    mesh = replace(unit, local=replace(unit.local, points=unit.local.points * [1000, 1000, 5]))
    permeability = [f"where(z < 2.5, {upper}, {upper}/100)" for upper in (1e-13, 1e-13, 1e-14)]
    solution = wgpar.solve(mesh, Problem(1e-3, permeability=permeability, boundary=pressure_drop(SLIP)))
    assert iterations(solution) <= 45
    assert solution.flux("xmax") == pytest.approx(2.5 * 1.01e-10, rel=1e-6, abs=0)


def test_a_slow_iteration_ends_in_a_factorisation_and_a_note(comm):
    mesh = wgpar.generate_mesh("triangles", 10, perturb=0.2, comm=comm)
    problem = Problem(resistance=[1e8, 1e14], boundary=pressure_drop(SLIP) | {"xmin": Boundary(pressure="2*y^2")})
    solution, direct = (wgpar.solve(mesh, problem, solver=solver) for solver in ("fieldsplit", "direct"))
    assert "the system was factored" in notes(solution)
    assert solution.flux("xmax") == pytest.approx(direct.flux("xmax"), rel=1e-7, abs=0)
    with pytest.raises(wgpar.ConvergenceError, match="after 100 iterations"):
        wgpar.solve(mesh, problem, max_iterations=100)


def test_slivers_do_not_weaken_the_smoother(comm):
    """Nearly cospherical points give Delaunay tetrahedra of almost no volume."""
    from scipy.spatial import Delaunay

    points = np.indices((6, 6, 6)).reshape(3, -1).T / 5
    points += 0.02 * np.random.default_rng(0).uniform(-1, 1, points.shape) * (points % 1 > 0)
    cells = Delaunay(points).simplices
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    mesh = wgpar.mesh_from_arrays(points, cells[volumes > 1e-12], comm=comm)
    problem = Problem(force=["sin(5*y)", "cos(3*x)", "x*y"], boundary={"default": Boundary(velocity=[0, 0, 0])})
    assert iterations(wgpar.solve(mesh, problem)) <= 60
