"""A user's program on two ranks, of which one or both exit early."""

import pytest

BEGIN = """
import sys, time, wgpar
from wgpar.parallel import ending
mesh = wgpar.generate_mesh("triangles", 2)
comm, lid = mesh.comm, wgpar.Problem(boundary={"default": wgpar.Boundary(velocity=[1, 0])})
"""


@pytest.fixture
def run(run_python, tmp_path):
    return lambda code, before="": run_python("-c", before + BEGIN + code, ranks=2, cwd=tmp_path)


@pytest.mark.parametrize(
    ("code", "status"),
    [
        ("if comm.rank == 0: sys.exit('no input')\nwgpar.solve(mesh, lid)", 1),
        ("flow = wgpar.solve(mesh, lid)\nif comm.rank == 1: raise SystemExit\nflow.write_vtk('a.pvtu')", 1),
        ("ending.GRACE = 0.2\nif comm.rank == 1: exit(7)\ncomm.Barrier()", 7),
    ],
    ids=["before a solve", "with status 0", "before the program's own collective"],
)
def test_a_rank_that_exits_while_it_is_needed_ends_the_job(run, code, status):
    job = run(code)
    assert job.returncode == status
    assert job.stderr.count("wgpar: error: rank") == job.stderr.count("has exited, and other ranks") == 1
    assert ("no input" in job.stderr) == ("no input" in code)


def test_mpi4pys_own_runner_lets_wgpar_see_any_exit_with_an_error(run_python):
    code = BEGIN + "ending.GRACE = 0.2\nif comm.rank: raise SystemExit(6)\ncomm.Barrier()"
    assert run_python("-m", "mpi4py", "-c", code, ranks=2).returncode == 6


LATE = "if comm.rank == 0: time.sleep(0.5); print('report')\n"


@pytest.mark.parametrize(
    ("code", "status"),
    [
        (LATE + "sys.exit(4)", 4),
        ("ending.GRACE = 0\ntry: sys.exit(5)\nexcept SystemExit as stop: assert stop.code == 5\n" + LATE, 0),
        ("ending.GRACE = 0\nif comm.rank: sys.exit(0)\n" + LATE, 0),
    ],
    ids=["all with an error", "caught", "one early"],
)
def test_ranks_may_finish_at_different_times(run, code, status):
    job = run(code, before="from mpi4py import MPI\nfrom petsc4py import PETSc\n" * (status == 4))
    assert (job.returncode, job.stdout) == (status, "report\n")
    assert "wgpar: error" not in job.stderr and "MPI_ABORT" not in job.stderr


def test_an_error_that_all_ranks_share_is_shown_once(run):
    job = run("wgpar.solve(mesh, lid, petsc_options={'ksp_norm_type': 'misspelt'})")
    assert job.returncode == 1
    assert job.stderr.count("InputError: PETSc refused") == job.stderr.count("Traceback") == 1
