"""What must not grow with the job: all-to-all calls, rounds, a rank's arrays; and global numbers past 32 bits."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from mesh_checks import gathered
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

import wgpar
from wgpar import Boundary
from wgpar.arrays import Ragged
from wgpar.mesh.curving.blending import simplex_vertices
from wgpar.mesh.distribution.finish import finish
from wgpar.mesh.distribution.hdf5 import write_hdf5
from wgpar.mesh.distribution.migrate import migrate
from wgpar.mesh.distribution.part import Part
from wgpar.mesh.geometry import cell_geometry
from wgpar.parallel.channel import Channel, channel_of
from wgpar.parallel.components import Edges, spanning_forest
from wgpar.parallel.index_map import IndexMap
from wgpar.parallel.lifetime import Resources
from wgpar.parallel.scatter import Scatter
from wgpar.parallel.tables import Parcel, send_tables
from wgpar.solvers import inner
from wgpar.system.nodes import face_nodes, vertex_nodes

FAR = 2**40


def wavy_channel(comm, kind="tetrahedra", n=4, copies=1, periodic=("x",)):
    """Unit boxes in a row along x, with a curved lid."""
    box = wgpar.generate_mesh(kind, n, 0.2, comm=MPI.COMM_SELF, periodic=["x"]).local
    points = np.vstack([box.points + copy * np.eye(box.dim)[0] for copy in range(copies)])
    _, first, merged = np.unique(points.round(9), axis=0, return_index=True, return_inverse=True)
    cells = merged.reshape(copies, -1)[:, simplex_vertices(box, np.arange(box.num_cells))].reshape(-1, box.dim + 1)
    points = points[first]
    points[:, 1] *= 1 + 0.03 * np.sin(2 * np.pi * points[:, 0])
    return wgpar.mesh_from_arrays(points, cells, comm=comm, surfaces="y - 1 - 0.03*sin(2*pi*x)", periodic=periodic)


def flow(dim, stress="gradient"):
    walls = {"floor": Boundary(slip=True, where="y < 1e-9"), "default": Boundary(velocity=[0] * dim)}
    return wgpar.Problem(resistance="10 + y", force=["5*y", 0, 0][:dim], boundary=walls, stress=stress)


def dealt(mesh, ranks):
    return finish(mesh.comm, migrate(mesh.comm, Part.of(mesh), ranks))


@pytest.mark.mpi
@pytest.mark.parametrize("periodic", [(), ("x",)], ids=str)
def test_a_whole_run_makes_at_most_20_all_to_all_calls(comm, shared_tmp, periodic):
    write_hdf5(wavy_channel(comm, periodic=periodic), shared_tmp / "mesh.h5")
    counts = channel_of(comm)
    start, handshakes = counts.all_to_all_calls, counts.handshakes
    mesh = wgpar.read_mesh(shared_tmp / "mesh.h5", comm=comm)
    loaded = counts.all_to_all_calls
    solution = wgpar.solve(mesh, flow(3, "symmetric"), rtol=1e-4)
    assert solution.probe([[0.5, 0.75, 0.5]])[0][0, 0] > 1e-3
    solution.save(shared_tmp / "solution.h5")
    solution.write_vtk(shared_tmp / "solution.pvtu")
    assert mesh.local.curvature is not None and (mesh.local.periods is not None) == bool(periodic)
    assert counts.all_to_all_calls == loaded <= start + 20
    assert counts.handshakes <= handshakes + 60


@pytest.mark.mpi
@pytest.mark.parametrize(("method", "periodic"), [("reconstructed", ("x",)), ("cdg", ())], ids=str)
def test_routes_reach_only_ranks_that_touch(comm, shared_tmp, monkeypatch, method, periodic):
    """The ranks hold slabs in a row, or in a ring."""
    mesh, reached = wavy_channel(comm, "triangles", 8, comm.size, periodic), {comm.rank}
    part = migrate(comm, Part.of(mesh), cell_geometry(mesh.local)[1][:, 0].astype(int))

    def exchange(self, rows, sent, arrived, received, real=Channel.exchange):
        reached.update(sent, received)
        real(self, rows, sent, arrived, received)

    monkeypatch.setattr(Channel, "exchange", exchange)
    wgpar.solve(finish(comm, part), flow(2), method, rtol=1e-4).save(shared_tmp / "solution.h5")
    beside = {comm.rank + step for step in (-1, 0, 1)}
    assert reached == ({rank % comm.size for rank in beside} if periodic else beside & set(range(comm.size)))


@pytest.mark.mpi
@pytest.mark.parametrize("operator", ["matrix-free", "assembled"])
def test_a_ranks_memory_does_not_grow_with_the_other_ranks_cells(comm, shared_tmp, operator):
    """The last rank keeps one box. The others' share grows by 7,680 cells, or by some 100,000 unknowns."""
    if comm.size == 1:
        pytest.skip("needs a second rank")
    peaks = []
    for copies in (4, 4, 64):  # The first run fills the caches.
        mesh = wavy_channel(comm, "triangles", 8, copies)
        box = cell_geometry(mesh.local)[1][:, 0].astype(int)
        part = migrate(comm, Part.of(mesh), np.where(box == 1, comm.size - 1, box * (comm.size - 1) // copies))
        if comm.rank == comm.size - 1 and (copies > 4 or peaks):
            tracemalloc.start()
        solution = wgpar.solve(finish(comm, part), flow(2), rtol=1e-3, operator=operator)
        solution.save(shared_tmp / "solution.h5")
        solution.write_vtk(shared_tmp / "solution.pvtu")
        peaks.append(comm.bcast(tracemalloc.get_traced_memory()[1], comm.size - 1))
        tracemalloc.stop()
    assert 0 < peaks[2] < peaks[1] + 4 * 7680


@pytest.mark.mpi
def test_on_many_ranks_the_coarse_levels_move_to_fewer(comm, monkeypatch):
    holders = []

    def watch(self, *arguments, real=inner.InnerSolver.__init__):
        real(self, *arguments)
        with Resources() as resources:
            coarsest = resources.own(resources.own(self.ksp.getPC()).getMGCoarseSolve())
            for solver in self.ksp, coarsest:
                holders.append(comm.allreduce(int(resources.own(solver.getOperators()[0]).local_size[0] > 0)))
            assert resources.own(self.ksp.getPC()).getType() == "gamg"

    monkeypatch.setattr(inner, "MANY_RANKS", comm.size)
    monkeypatch.setattr(inner.InnerSolver, "__init__", watch)
    exact = wgpar.Exact(["y*z", "z*x", "x*y"], "x")
    mesh = wgpar.generate_mesh("hexahedra", 8, comm=comm)
    solution = wgpar.solve(mesh, wgpar.Problem(exact=exact), degree=0, petsc_options={"wgpar_amg": True})
    assert solution.errors()["lifted_l2"] < 1e-6
    assert holders == [comm.size, 1]


def test_ids_far_past_32_bits_change_nothing(comm, shared_tmp):
    """An array as long as the largest id would need a terabyte."""
    mesh = wavy_channel(comm, n=3)
    ids = (FAR + 3 * each for each in (mesh.point_ids, mesh.face_ids, mesh.cell_ids))
    write_hdf5(finish(comm, Part(mesh.local, *ids)), shared_tmp / "mesh.h5")
    far, points = wgpar.read_mesh(shared_tmp / "mesh.h5", comm=comm), [[0.4, 0.3, 0.6], [0.99, 0.9, 0.2]]
    assert min(gathered(comm, each).min() for each in (far.point_ids, far.face_ids, far.cell_ids)) >= FAR
    wgpar.solve(far, flow(3), rtol=1e-10).save(shared_tmp / "solution.h5")
    saved = wgpar.load_solution(shared_tmp / "solution.h5", comm=comm)
    saved.write_vtk(shared_tmp / "solution.pvtu")
    for found, expected in zip(saved.probe(points), wgpar.solve(mesh, flow(3), rtol=1e-10).probe(points), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.mpi
def test_dofs_past_32_bits_are_exchanged_or_refused(comm):
    """Rank 0 claims so many nodes that the others' numbers are large, and holds the values of its first alone."""
    nodes = IndexMap.owning(comm, FAR if comm.rank == 0 else 1)
    nodes = replace(nodes, ghosts=nodes.starts[[(comm.rank + 1) % comm.size]])
    with Resources() as resources:
        if np.iinfo(PETSc.IntType).max < FAR:
            with pytest.raises(wgpar.InputError, match="with-64-bit-indices"):
                Scatter(nodes, 2, resources)
        elif comm.size > 1:
            assert Scatter(nodes, 2, resources).forward(np.full(2, float(nodes.start))).tolist() == [*nodes.ghosts] * 2


@pytest.mark.parametrize("periodic", [(), ("x", "y", "z")], ids=str)
def test_each_face_and_vertex_has_one_node_and_a_fair_owner(comm, periodic):
    mesh = wgpar.generate_mesh("hexahedra", 8, comm=comm, periodic=periodic)
    mesh, side = dealt(mesh, mesh.cell_ids % comm.size), 8 if periodic else 9
    face_keys = mesh.face_ids.copy()
    face_keys[mesh.links.faces] = mesh.links.keys
    for (nodes, index), keys, total in (
        (face_nodes(mesh), face_keys, 3 * 64 * side),
        (vertex_nodes(mesh), mesh.links.labels(mesh.point_ids)[0], side**3),
    ):
        pairs = np.unique(gathered(comm, np.column_stack([nodes.ids[index], keys])), axis=0)
        assert pairs[:, 0].tolist() == list(range(total)) and len(np.unique(pairs[:, 1])) == total
        assert nodes.size_local > 0.7 * total / comm.size


@pytest.mark.parametrize("count", [0, 150, 400])
def test_components_and_offsets_of_a_scattered_graph(comm, count):
    random = np.random.default_rng(count)
    tails, heads = random.integers(300, size=(2, count))
    tails, heads = np.append(tails, heads), np.append(heads, tails)
    ranks, places = random.integers(comm.size, size=300), random.normal(size=(300, 2))
    edges = Edges(FAR + tails, FAR + heads, ranks[heads], places[tails] - places[heads])
    own = np.flatnonzero(ranks == comm.rank)
    roots, offsets = spanning_forest(comm, edges.take(ranks[tails] == comm.rank)).look_up(FAR + own)
    labels = connected_components(coo_matrix((np.ones(2 * count), (tails, heads)), (300, 300)))[1]
    lowest = np.unique(labels, return_index=True)[1][labels[own]]
    assert (roots == FAR + lowest).all()
    np.testing.assert_allclose(offsets, places[own] - places[lowest], atol=1e-12)


def test_tables_of_any_columns_travel_in_two_calls(comm):
    def table(ids):
        lists = Ragged.from_counts(ids % 3, np.repeat(ids, ids % 3).astype(np.int8))
        return {"ids": ids, "odd": ids % 2 == 1, "lists": lists, "rows": np.float32(ids[:, None] * [1, 2, 3])}

    ids, before = gathered(comm, np.arange(9 * (comm.rank != 1))), channel_of(comm).all_to_all_calls
    own = np.arange(9 * (comm.rank != 1))
    (some, _), (none, _) = send_tables(comm, Parcel(table(own), own % comm.size), Parcel(table(own), own[:0], own[:0]))
    assert channel_of(comm).all_to_all_calls - before == 2 * (comm.size > 1)
    for found, expected in ((some, table(ids[ids % comm.size == comm.rank])), (none, table(own[:0]))):
        for one, other in zip(
            *([*map(t.get, ("ids", "odd", "rows")), *vars(t["lists"]).values()] for t in (found, expected)), strict=True
        ):
            np.testing.assert_array_equal(one, other, strict=True)
