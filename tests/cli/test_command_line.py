import json
import sys
from pathlib import Path

import numpy as np
import pytest

from wgpar.cli.main import main, split_arguments
from wgpar.parallel.startup import start

CHANNEL = """
[mesh]
generate = "triangles"
n = 4
[boundary.xmin]
velocity = ["4*y*(1 - y)", 0]
[boundary.xmax]
traction = [0, 0]
[boundary.ymin]
velocity = [0, 0]
[boundary.ymax]
velocity = [0, 0]
[output]
probes = [[0.25, 0.5]]
"""
EARLIER = '{"format": 1}'


@pytest.fixture
def folder(shared_tmp, monkeypatch):
    """The working folder, with a case and the result of an earlier run."""
    monkeypatch.chdir(shared_tmp)
    if start().rank == 0:
        Path("channel.toml").write_text(CHANNEL)
        Path("open.toml").write_text(CHANNEL.replace("[boundary.xmax]\ntraction = [0, 0]\n", ""))
        Path("channel-results").mkdir()
        Path("channel-results/result.json").write_text(EARLIER)
    start().Barrier()
    return shared_tmp


def untouched():
    return [(path.name, path.read_text()) for path in Path("channel-results").iterdir()] == [("result.json", EARLIER)]


@pytest.mark.parametrize(
    ("line", "own", "petsc"),
    [
        ("solve a.toml -ksp_monitor --plot -ksp_rtol 1e-6", "solve a.toml --plot", "-ksp_monitor -ksp_rtol 1e-6"),
        ("-log_view solve -ksp_view a.toml", "solve a.toml", "-log_view -ksp_view"),
        ("solve a.toml -pc_gamg_threshold -1 -h", "solve a.toml -h", "-pc_gamg_threshold -1"),
        ("solve a.toml -output here", "solve a.toml -output here", ""),
    ],
)
def test_petsc_options_are_told_from_ours(line, own, petsc):
    assert split_arguments(line.split()) == (own.split(), petsc.split())


def test_help_loads_neither_mpi_nor_numpy(run_python):
    job = run_python("-X", "importtime", "-m", "wgpar", "--help")
    assert job.returncode == 0
    assert "solve" in job.stdout
    assert [name for name in ("mpi4py", "petsc4py", "numpy") if name in job.stderr] == []


def test_solve_then_read_the_saved_solution_on_other_ranks(folder, run_wgpar, capsys):
    arguments = "--set", "output.save=true", "--set", "output.subdivide=1", "--plot", "-log_view"
    job = run_wgpar("solve", "channel.toml", *arguments, ranks=3, env={"PETSC_OPTIONS": "-ksp_converged_reason"})
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("converged in") == 1
    assert "KSPSolve" in job.stdout
    assert "CONVERGED_RTOL" in job.stdout
    result = json.loads(Path("channel-results/result.json").read_text())
    assert list(result["seconds"]) == ["mesh", "partition", "assemble", "solve", "recover", "output", "total"]
    assert (result["format"], result["ranks"], result["cells"]) == (1, 3, 32)
    assert result["boundaries"]["xmax"]["flux"] == pytest.approx(2 / 3)
    [probe] = result["probes"]
    np.testing.assert_allclose(
        [*probe["point"], *probe["velocity"], probe["pressure"]], [0.25, 0.5, 1, 0, 6], atol=1e-5
    )
    assert all(Path("channel-results", f"solution.{suffix}").is_file() for suffix in ("pvtu", "png", "h5"))

    assert main(["saved", "channel-results/solution.h5", "--probe", "0.25", "0.5", "--json", "--vtk", "a.pvtu"]) == 0
    [again] = json.loads(capsys.readouterr().out)["probes"]
    assert again["pressure"] == pytest.approx(probe["pressure"], rel=1e-7)
    assert Path("a.pvtu").is_file()
    assert main(["saved", "channel-results/solution.h5", "--probe", "-1e-1", "0.5"]) == 2
    assert "-0.1" in capsys.readouterr().err


def test_petsc_options_of_a_case_reach_its_solve_only(folder, capsys):
    assert main(["solve", "channel.toml", "--set", "solver.petsc.ksp_max_it=3"]) == 3
    assert main(["solve", "channel.toml", "--set", "solver.petsc.ksp_type=nonesuch"]) == 2
    assert "nonesuch" in capsys.readouterr().err
    assert main(["solve", "channel.toml", "--set", "solver.petsc.ksp_monitor=true"]) == 0


def test_a_run_goes_on_when_its_reader_leaves(folder, run_python):
    program = """if True:
        import os, sys
        from wgpar.cli.main import main
        reader, writer = os.pipe()
        os.dup2(writer, 1)
        os.close(reader)
        sys.exit(main(["solve", "channel.toml"]))"""
    job = run_python("-c", program, cwd=folder)
    assert (job.returncode, job.stderr) == (0, "")
    assert json.loads(Path("channel-results/result.json").read_text())["solver"]["converged"]


def test_long_runs_show_progress_and_fields_can_be_left_out(folder, capsys, monkeypatch):
    monkeypatch.setattr("wgpar.cli.solve.QUIET_SECONDS", 0)
    assert main(["solve", "channel.toml", "--set", "output.fields=false", "--output", "new/er"]) == 0
    assert "iteration 10" in capsys.readouterr().err
    assert [path.name for path in Path("new/er").iterdir()] == ["result.json"]


FAILURES = [
    ("solve channel.toml --outptu here", 2, "--outptu"),
    ('solve channel.toml --set physics.force=["sqrt(1.9-x-y)",0]', 2, "physics.force is nan at (0.9"),
    ("solve channel.toml --set solver.max_iterations=2", 3, "did not converge"),
    ("solve missing.toml", 2, "missing.toml: there is no such file"),
    ("solve channel.toml --mesh missing.msh", 2, "missing.msh"),
    ("solve channel.toml --set method.degre=2", 2, "Did you mean 'degree'"),
    ("solve channel.toml --set boundary.inlet.slip=true", 2, "xmin, xmax, ymin, ymax"),
    ("solve open.toml", 2, "no condition on 4 faces between (1, 0.125) and (1, 0.875)"),
    ("solve channel.toml --set boundary.xmax.velocity=[0,0]", 2, "net"),
    ("solve channel.toml --output channel.toml/results", 2, "cannot write"),
]


def check_failure(stderr, words):
    assert stderr.count("wgpar: error:") == 1
    assert words in stderr
    assert "Traceback" not in stderr
    assert untouched()


@pytest.mark.parametrize(("line", "status", "words"), FAILURES[:3])
def test_a_failed_job_has_one_message_and_its_status(folder, run_wgpar, line, status, words):
    job = run_wgpar(*line.split(), ranks=3)
    assert job.returncode == status
    check_failure(job.stderr, words)


@pytest.mark.parametrize(("line", "status", "words"), FAILURES[1:])
def test_every_rank_returns_the_status_and_one_speaks(comm, folder, capsys, line, status, words):
    assert comm.allgather(main(line.split())) == [status] * comm.size
    check_failure("".join(comm.allgather(capsys.readouterr().err)), words)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--set output.probes=[[2,0.5]]", "outside"),
        ("--set output.probes=[[0,5,0,5]]", "decimal comma"),
        ("--set output.subdivide=1000", "subdivide"),
        ("--set output.plane=z --plot", "output.plane chooses the slice of a 3D mesh"),
        ("--set mesh.n=10000000", "mesh.n"),
    ],
)
def test_what_cannot_be_written_is_refused_before_solving(folder, capsys, monkeypatch, line, words):
    monkeypatch.setattr("wgpar.case.case.Case.solve", lambda *_: sys.exit("solved"))
    assert main(["solve", "channel.toml", *line.split()]) == 2
    assert words in capsys.readouterr().err
    assert untouched()


@pytest.mark.parametrize(
    ("how", "module", "function"),
    [
        pytest.param("exit", "wgpar.mesh.generate", "generate_part", id="mesh"),
        pytest.param("raise", "wgpar.mesh.sources", "finish", id="partition"),
        pytest.param("raise", "wgpar.system.velocity", "condense_velocity", id="assemble"),
        pytest.param("raise", "wgpar.api.solving", "Solver", id="solve"),
        pytest.param("refuse", "wgpar.api.solving", "recover", id="recover"),
        pytest.param("raise", "wgpar.results.vtk", "write_vtk", id="output"),
        pytest.param("kill", "wgpar.api.solving", "Solver", id="killed"),
    ],
)
def test_a_fault_on_one_rank_ends_the_job(folder, run_python, how, module, function):
    driver = Path(__file__).with_name("fail_on_one_rank.py")
    job = run_python(driver, how, module, function, "solve", "channel.toml", ranks=2)
    assert job.returncode != 0
    assert how == "kill" or "planted fault" in job.stderr
    assert Path("channel-results/result.json").read_text() == EARLIER


@pytest.mark.parametrize("suffix", ["h5", "vtu"])
def test_meshes_are_generated_converted_and_described(comm, shared_tmp, capsys, suffix):
    first, second = str(shared_tmp / f"first.{suffix}"), str(shared_tmp / "second.h5")
    assert main(["mesh", "generate", "wedges", "1", first]) == 0
    assert main(["mesh", "convert", first, second]) == 0
    assert main(["mesh", "info", second]) == 0
    text = comm.bcast(capsys.readouterr().out)
    assert "3D, 2 cells (2 wedges)" in text
    assert main(["mesh", "info", second, "--json"]) == 0
    info = json.loads(comm.bcast(capsys.readouterr().out))
    assert (info["faces"], info["volume"], info["boundary"]["area"]) == pytest.approx((9, 1, 6))
    assert [group["area"] for group in info["boundaries"].values()] == pytest.approx([1] * 6)
    assert "zmax" in text  # as a tag, or in the note on the numbers that a .vtu file gives
    assert main(["mesh", "convert", first, str(shared_tmp / "third.msh")]) == 2


def test_mesh_info_reports_doubtful_cells(tmp_path, capsys):
    u_shape = "0 0 0\n3 0 0\n3 3 0\n2 3 0\n2 1 0\n1 1 0\n1 3 0\n0 3 0\n"
    (tmp_path / "two.off").write_text(f"OFF\n11 2 0\n{u_shape}5 0 0\n6 0 0\n6 0.0001 0\n8 0 1 2 3 4 5 6 7\n3 8 9 10\n")
    assert main(["mesh", "info", str(tmp_path / "two.off")]) == 0
    text = capsys.readouterr().out
    notes = "their largest: 1.", "under 0.02): 1.", "their centroid: 1.", "each other: 2.", "(untagged)  11"
    assert [note for note in notes if note not in text] == []
