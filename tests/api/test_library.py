"""The public surface, communicators, and the lifetime of PETSc objects."""

import ctypes
import gc

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import wgpar
from wgpar.mesh.distribution.hdf5 import write_hdf5
from wgpar.studies.verify.problems import problem


def test_every_public_name_is_there_and_documented():
    assert all(getattr(wgpar, name).__doc__ for name in wgpar.__all__)
    with pytest.raises(AttributeError):
        wgpar.assemble  # noqa: B018


def test_halves_of_a_communicator_solve_different_problems(comm):
    colour = comm.rank % 2
    half = comm.Split(colour)
    kind, velocity = [("polygons", ["y^2", "x^2"]), ("tetrahedra", ["3*y^2", "z", "x"])][colour]
    solution = wgpar.solve(wgpar.generate_mesh(kind, 3, comm=half), wgpar.Problem(exact=wgpar.Exact(velocity, "x")))
    assert solution.summary()["ranks"] == half.size
    assert solution.flux("xmax") == pytest.approx([1 / 3, 1][colour])
    assert solution.errors()["lifted_l2"] < 1e-6
    half.Free()


def test_python_functions_equal_expressions(comm):
    mesh = wgpar.generate_mesh("quadrilaterals", 4, comm=comm)
    forces = [
        wgpar.solve(mesh, wgpar.Problem(viscosity=nu, force=f, boundary={"default": wgpar.Boundary(velocity=g)})).force(
            "ymax"
        )
        for nu, f, g in [
            ("1 + x", ["sin(y)", 0], ["y", 0]),
            (lambda x: 1 + x[0], lambda x: (np.sin(x[1]), 0), lambda x: (x[1], 0)),
        ]
    ]
    np.testing.assert_allclose(*forces, rtol=1e-9)


def test_the_matrix_and_solver_are_handed_over(comm):
    mesh = wgpar.generate_mesh("triangles", 4, comm=comm)
    with wgpar.LinearSystem(mesh, problem("vortex")) as system:
        assert "aij" in system.matrix.getType()
        assert sum(field.size for field in system.fields.values()) == system.rhs.size == system.matrix.size[0]
        usual = system.solve()
        system.ksp.getPC().getFieldSplitSubKSP()[0].getPC().setType(PETSc.PC.Type.JACOBI)
        weaker = system.solve()
    assert weaker.summary()["solver"]["iterations"] > usual.summary()["solver"]["iterations"]
    assert weaker.errors() == pytest.approx(usual.errors(), rel=1e-3)


def test_asking_for_what_is_not_there(comm):
    cavity = {"ymax": wgpar.Boundary(velocity=[1, 0]), "default": wgpar.Boundary(velocity=[0, 0])}
    solution = wgpar.solve(wgpar.generate_mesh("triangles", 2, comm=comm), wgpar.Problem(boundary=cavity))
    with pytest.raises(wgpar.InputError, match="no exact solution"):
        solution.errors()
    with pytest.raises(wgpar.InputError, match="ymax"):
        solution.flux("lid")


class MallocInfo(ctypes.Structure):
    _fields_ = [("words", ctypes.c_size_t * 10)]


def allocated_kb():
    """What malloc has handed out, to PETSc, hypre and NumPy alike. Unlike resident memory, it shows a small leak."""
    if (mallinfo := getattr(ctypes.CDLL(None), "mallinfo2", None)) is None:
        pytest.skip("needs glibc 2.33")
    mallinfo.restype = MallocInfo
    words = mallinfo().words
    return (words[4] + words[7]) / 1024  # mapped, and in the heap


@pytest.mark.timeout(600)
def test_fifty_solves_neither_hang_nor_grow(comm):
    """The solves are small and stop early, since on a busy machine each message between ranks may cost a time slice."""
    mesh, flow, sizes = wgpar.generate_mesh("triangles", 8, comm=comm), problem("vortex", 1.0, 1e4), []
    gc.freeze()  # so that a collection need not walk through all of pytest
    gc.disable()
    try:
        for _ in range(50):
            wgpar.solve(mesh, flow, rtol=0.1)
            if comm.rank == 0:
                gc.collect()
            sizes.append(allocated_kb())
    finally:
        gc.enable()
        gc.unfreeze()
    assert np.median(np.diff(sizes[10:])) < 16  # A leak recurs, whereas MPI's buffers grow now and then.


def test_a_closed_system_refuses_to_be_used(comm):
    with wgpar.LinearSystem(wgpar.generate_mesh("triangles", 2, comm=comm), problem("vortex")) as system:
        solution = system.solve()
    system.close()
    assert solution.errors()["velocity_l2"] > 0
    for name in ("matrix", "rhs", "ksp", "fields"):
        with pytest.raises(wgpar.InputError, match="closed"):
            getattr(system, name)
    with pytest.raises(wgpar.InputError, match="closed"):
        system.solve()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"mesh": "channel.msh"}, "mesh is of type str.*read_mesh"),
        ({"problem": {"viscosity": 1}}, "wgpar.Problem"),
        ({"method": ["cdg"]}, "no scheme"),
        ({"petsc_options": "-ksp_monitor"}, "petsc_options.*dict"),
        ({"progress": True}, "progress.*print"),
    ],
)
def test_arguments_of_the_wrong_type_are_named(comm, mistake, words):
    arguments = {"mesh": wgpar.generate_mesh("triangles", 2, comm=comm), "problem": problem("vortex")}
    with pytest.raises(wgpar.InputError, match=words):
        wgpar.solve(**arguments | mistake)


@pytest.mark.parametrize("wrong", [0, PETSc.COMM_WORLD, MPI.COMM_NULL], ids=["number", "petsc", "null"])
def test_only_a_live_mpi4py_communicator_is_taken(wrong):
    with pytest.raises(wgpar.InputError, match="mpi4py communicator"):
        wgpar.generate_mesh("triangles", 2, comm=wrong)


def test_text_is_not_a_truth_value():
    with pytest.raises(wgpar.InputError, match="True or False"):
        wgpar.Problem(boundary={"default": wgpar.Boundary(slip="false")})


def test_a_failing_function_is_named():
    flow = wgpar.Problem(force=lambda x, y: (x, y), boundary={"default": wgpar.Boundary(velocity=[0, 0])})
    with pytest.raises(TypeError) as failure:
        wgpar.solve(wgpar.generate_mesh("triangles", 2), flow)
    assert "physics.force" in failure.value.__notes__[0]


def test_a_boundary_answers_to_either_encoding_of_its_accents(comm):
    mesh = wgpar.mesh_from_arrays([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], {"entr\u00e9e": [[0, 2]]}, comm=comm)
    solution = wgpar.solve(mesh, wgpar.Problem(exact=wgpar.Exact([1, 0], 0)))
    assert solution.flux("entre\u0301e") == pytest.approx(-1)


def test_one_region_may_be_named_by_a_numpy_integer(comm, shared_tmp):
    path, points = shared_tmp / "two-regions.h5", [[0, 0], [1, 0], [1, 1], [0, 1]]
    write_hdf5(wgpar.mesh_from_arrays(points, [[0, 1, 2], [0, 2, 3]], regions={1: [0], 2: [1]}, comm=comm), path)
    assert wgpar.read_mesh(path, regions=np.int64(2), comm=comm).num_cells == 1


@pytest.mark.parametrize(("name", "words"), [("", "is a folder"), ("missing.h5", "no such file. Check the name")])
def test_loading_what_is_no_file(comm, shared_tmp, name, words):
    with pytest.raises(wgpar.InputError, match=words):
        wgpar.load_solution(shared_tmp / name, comm)


def test_an_open_system_leaves_other_solves_and_its_own_reports_alone(comm):
    mesh, lines = wgpar.generate_mesh("triangles", 8, comm=comm), []
    alone = wgpar.solve(mesh, problem("vortex")).summary()["solver"]
    # PETSc adds other ranks' entries as they arrive, so two runs differ by round-off, relative to a load of 1.
    alone["residual"] = pytest.approx(alone["residual"], abs=1e-14)
    with wgpar.LinearSystem(mesh, problem("vortex"), progress=lines.append) as system:
        assert wgpar.solve(mesh, problem("vortex")).summary()["solver"] == alone
        assert wgpar.solve(mesh, problem("vortex"), solver="direct").summary()["solver"]["iterations"] <= 2
        system.solve()
        system.solve()
    assert sum(line.startswith("iteration 10:") for line in lines) == (2 if comm.rank == 0 else 0)
