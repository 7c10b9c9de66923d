"""The solvers agree with each other, and with a solve that condenses nothing."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import wgpar
from wgpar import Boundary, Exact, Problem
from wgpar.physics.binding import bind
from wgpar.polynomials.batches import cell_batches
from wgpar.schemes.forms import Forms
from wgpar.schemes.scheme import SCHEMES
from wgpar.studies.verify.problems import problem

DISTINCT = [name for name in SCHEMES if name != "auto-stabilized"]  # it is darcy-stokes by another name
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (20, 3))


def assert_same_fields(first, second, dim, tolerance=1e-8):
    for one, other in zip(first.probe(POINTS[:, :dim]), second.probe(POINTS[:, :dim]), strict=True):
        np.testing.assert_allclose(one, other, atol=tolerance * np.abs(other).max())


def uncondensed(mesh, flow, scheme, degree):
    """Each cell's mean velocity and pressure from one dense matrix of all unknowns, with no slip on the boundary."""
    spaces, data, local, dim = scheme.spaces(mesh.dim, degree), bind(flow, mesh), mesh.local, mesh.dim
    n0, nb, modes = spaces.cell_modes, spaces.face_modes, spaces.pressure_modes
    scalars = local.num_cells * n0 + local.num_faces * nb
    on_faces = (degree + 1) * (scheme.pressure_kind == "hybrid")
    size = dim * scalars + local.num_cells * modes + local.num_faces * on_faces
    matrix, rhs, volumes = np.zeros((size, size)), np.zeros(size), np.zeros(local.num_cells)

    def numbers(cell, faces, in_cell, in_face):
        face_numbers = local.num_cells * in_cell + faces[:, None] * in_face + np.arange(in_face)
        return np.concatenate([cell * in_cell + np.arange(in_cell), face_numbers.ravel()])

    for whole in cell_batches(local, spaces.basis):
        for batch, gradient in scheme.gradient(whole, spaces):
            forms = Forms(scheme, data.viscosity, data.resistance, data.force, 12, 12)
            system, force = forms.cell_system(batch, gradient)
            volumes[batch.cells] = batch.volumes
            viscous, divergence = (
                np.resize(m, (len(batch), *m.shape[1:])) for m in (system.viscous, system.divergence)
            )
            for row, (cell, faces) in enumerate(zip(batch.cells, batch.faces, strict=True)):
                p = dim * scalars + numbers(cell, faces, modes, on_faces)
                for a in range(dim):
                    u = a * scalars + numbers(cell, faces, n0, nb)
                    matrix[np.ix_(u, u)] += viscous[row]
                    matrix[np.ix_(p, u)] += divergence[row, a]
                    matrix[np.ix_(u, p)] += divergence[row, a].T
                    rhs[u] += force[row, a]
    free = np.tile(np.concatenate([np.ones(local.num_cells * n0, bool), np.repeat(~mesh.on_boundary, nb)]), dim)
    free = np.concatenate([free, np.arange(size - len(free)) > 0])
    solution = np.zeros(size)
    solution[free] = np.linalg.solve(matrix[np.ix_(free, free)], rhs[free])
    velocity = solution[: dim * scalars].reshape(dim, -1)[:, : local.num_cells * n0 : n0].T
    pressure = solution[dim * scalars :][: local.num_cells * modes : modes]
    return velocity, pressure - pressure @ volumes / volumes.sum()


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("polygons", "superconvergent"),
        ("wedges", "superconvergent"),
        ("triangles", "pressure-robust"),
        ("nonconvex", "auto-stabilized"),
    ],
)
def test_condensed_equals_full(kind, method):
    mesh = wgpar.generate_mesh(kind, 2 if kind == "wedges" else 3, perturb=0.2, comm=MPI.COMM_SELF)
    force = ["sin(3*y)", "x^2", "x*y"][: mesh.dim]
    flow = Problem(viscosity=0.3, resistance=2, force=force, boundary={"default": Boundary(velocity=[0] * mesh.dim)})
    degree = 1 if mesh.dim == 3 else 2
    velocity, pressure = uncondensed(mesh, flow, SCHEMES[method], degree)
    fields = wgpar.solve(mesh, flow, method, degree, quadrature=12, rtol=1e-13)._fields
    for batch in cell_batches(mesh.local, degree + 1):
        means = batch.reference.monomial_means(fields.velocity_degree)
        found = (fields.velocity[batch.cells] * means[:, None]).sum(axis=2)
        np.testing.assert_allclose(found, velocity[batch.cells], atol=1e-11)
        found = (fields.pressure[batch.cells] * means[:, : fields.pressure.shape[1]]).sum(axis=1)
        np.testing.assert_allclose(found, pressure[batch.cells], atol=1e-10)


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize(("kind", "n", "name"), [("triangles", 6, "vortex"), ("tetrahedra", 2, "exponential")])
def test_fieldsplit_equals_direct(method, kind, n, name, comm):
    mesh = wgpar.generate_mesh(kind, n, perturb=0.2, comm=comm)
    solutions = [
        wgpar.solve(mesh, problem(name), method, solver=solver, rtol=1e-11) for solver in ("direct", "fieldsplit")
    ]
    assert_same_fields(*solutions, mesh.dim)


@pytest.mark.parametrize("method", DISTINCT)
@pytest.mark.parametrize("n", [2, 7])
def test_any_rank_count_gives_the_same_errors(method, n, comm):
    errors = [
        wgpar.solve(
            wgpar.generate_mesh("triangles", n, perturb=0.2, comm=ranks), problem("vortex"), method, rtol=1e-11
        ).errors()
        for ranks in (comm, MPI.COMM_SELF)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


@pytest.mark.parametrize("method", [name for name in DISTINCT if name != "cdg"])
@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
@pytest.mark.parametrize("resistance", [0, 1e6])
def test_ranks_with_no_cells(method, solver, resistance, comm):
    flow = Problem(resistance=resistance, exact=Exact(["y", "x"], 0), boundary={"xmax": Boundary(traction=[0, 1])})
    errors = wgpar.solve(
        wgpar.generate_mesh("triangles", 1, comm=comm), flow, method, solver=solver, rtol=1e-12
    ).errors()
    assert errors["velocity_l2"] < 1e-8


def test_one_cell_with_no_free_velocity(comm):
    mesh = wgpar.generate_mesh("quadrilaterals", 1, comm=comm)
    errors = wgpar.solve(mesh, Problem(exact=Exact(["y^2", "x^2"], "x*y")), degree=2, rtol=1e-12).errors()
    assert max(errors.values()) < 1e-10


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"fieldsplit_velocity_pc_type": "lu", "fieldsplit_velocity_pc_factor_mat_solver_type": "mumps"},
        {"fieldsplit_pressure_pc_type": "jacobi"},
        {"fieldsplit_velocity_coarse_pc_type": "gamg", "pc_fieldsplit_schur_fact_type": "full"},
        {"ksp_type": "gcr"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_petsc_options_pass_through_and_are_forgotten(options, comm):
    mesh, before = wgpar.generate_mesh("triangles", 6, comm=comm), PETSc.Options().getAll()
    usual, changed = (
        wgpar.solve(mesh, problem("vortex"), rtol=1e-11, petsc_options=given) for given in (None, options)
    )
    assert usual.summary()["solver"] != changed.summary()["solver"]
    assert_same_fields(usual, changed, 2)
    assert PETSc.Options().getAll() == before


def test_an_unconverged_solve_is_no_result(comm):
    mesh = wgpar.generate_mesh("triangles", 6, comm=comm)
    with pytest.raises(wgpar.ConvergenceError, match="after 3 iterations"):
        wgpar.solve(mesh, problem("vortex"), max_iterations=3)
    with pytest.raises(wgpar.ConvergenceError):
        wgpar.solve(mesh, problem("vortex"), petsc_options={"ksp_type": "preonly"})


def test_an_unknown_petsc_type_is_bad_input(comm):
    with pytest.raises(wgpar.InputError, match="PETSc refused"):
        wgpar.solve(wgpar.generate_mesh("triangles", 2, comm=comm), problem("vortex"), petsc_options={"ksp_type": "no"})


@pytest.mark.parametrize("operator", ["matrix-free", "assembled"])
@pytest.mark.parametrize("friction", [0, 60, 1e5])
def test_gamg_does_not_mind_the_units(operator, friction, comm):
    """From gas in a nanometre pore to the mantle. Either has matrix entries that PETSc would take for zero pivots."""
    mesh, counts = wgpar.generate_mesh("triangles", 24, perturb=0.2, comm=comm), []
    for size, viscosity in (1, 1), (2.0**-30, 2.0**-20), (2.0**14, 2.0**70):
        scaled = replace(mesh, local=replace(mesh.local, points=mesh.local.points * size))
        ends = {"xmin": Boundary(pressure=1), "xmax": Boundary(pressure=0), "ymin": Boundary(slip=True)}
        walls = {"default": Boundary(velocity=[0, 0])}
        problem = Problem(viscosity, friction * viscosity / size**2, boundary=ends | walls)
        solution = wgpar.solve(scaled, problem, operator=operator, petsc_options={"wgpar_gamg": True})
        counts.append(solution.summary()["solver"]["iterations"])
    assert max(counts) <= min(counts) + 1
