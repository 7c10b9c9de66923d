"""Find the images of boundary faces by their places. Only faces that may have one are sent. All is collective."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from wgpar.arrays import Array, Ragged
from wgpar.mesh.distribution.part import Part
from wgpar.mesh.geometry import lengths, loop_moments, unit
from wgpar.mesh.periodic.links import Links, Pairs
from wgpar.mesh.select import one_sided
from wgpar.parallel.collective import count_all, extremes, least
from wgpar.parallel.numbering import Rendezvous, scramble
from wgpar.parallel.routing import AllToAll, Route
from wgpar.parallel.tables import Parcel, Table, send_tables

if TYPE_CHECKING:
    from mpi4py import MPI

OF_LONGEST, OF_SHORTEST = 1e-4, 1e-2  # of a face's edges: how far its image's vertices may be from their places
ROUND_OFF = 1e-11  # of the mesh's size
BINS = 257  # along the mesh's box. The faces in one bin meet on one rank
NO_IMAGE, SHARED = -1, -2  # in place of an image's id


class Sides:
    """The faces of a part that have one cell, and the box round the whole mesh."""

    def __init__(self, comm: MPI.Intracomm, part: Part) -> None:
        self.comm, self.part = comm, part
        self.low, self.high = extremes(comm, part.mesh.points)
        self._faces, self._signs = one_sided(part.mesh)
        self._size = float(lengths(self.high - self.low))
        self._last_digit = np.finfo(float).eps * np.abs([self.low, self.high]).max()
        self._noise = ROUND_OFF * self._size + 32 * self._last_digit

    def stay_in_box(self, shift: Array) -> Array:
        """Whether each local point does so under a translation."""
        inside, slack = np.ones(len(self.part.point_ids), dtype=bool), OF_LONGEST * self._size + self._noise
        for axis in np.flatnonzero(shift):
            moved = self.part.mesh.points[:, axis] + shift[axis]
            inside &= (moved >= self.low[axis] - slack) & (moved <= self.high[axis] + slack)
        return inside

    def candidates(self, shift: Array) -> Table:
        """The faces with one local cell that stay in the box under a translation. Local."""
        part, inside, loops = self.part, self.stay_in_box(shift), self.part.mesh.face_vertices
        rows = np.flatnonzero(inside[loops.values[loops.offsets[self._faces]]])
        near = loops.take(self._faces[rows])
        rows = rows[np.logical_and.reduceat(inside[near.values], near.offsets[:-1])]
        faces, signs = self._faces[rows], self._signs[rows]
        loops = loops.take(faces)
        corners, starts = part.mesh.points[loops.values], loops.offsets[:-1]
        edges = lengths(part.mesh.points[loops.following()] - corners)
        longest, shortest = np.maximum.reduceat(edges, starts), np.minimum.reduceat(edges, starts)
        return {
            "ids": part.face_ids[faces],
            "faces": faces,
            "vertices": Ragged(loops.offsets, part.point_ids[loops.values]),
            "corners": Ragged(loops.offsets, corners),
            "centres": np.add.reduceat(corners, starts) / loops.counts[:, None],
            "outward": unit(loop_moments(part.mesh.points, loops)[0]) * signs[:, None],
            "tolerances": np.minimum(OF_LONGEST * longest, OF_SHORTEST * shortest) + self._noise,
        }

    def _meeting_ranks(self, places: Array) -> Array:
        bins = np.floor((places - self.low) * (BINS / self._size) + 0.37).astype(np.int64)
        return scramble(bins) % self.comm.size

    def _parcels(self, period: Array) -> tuple[Parcel, Parcel]:
        """The faces that may have an image ahead, and those that may be one, bound for the ranks where they meet."""
        size, sources, targets = self.comm.size, self.candidates(period), self.candidates(-period)
        reach, rows = targets["tolerances"][:, None], np.arange(len(targets["ids"]))
        around = (targets["centres"] + reach * corner for corner in product((-1, 1), repeat=len(period)))
        wanted = np.unique([rows * size + self._meeting_ranks(places) for places in around])
        ahead = self._meeting_ranks(sources["centres"] + period)
        return Parcel(sources, ahead, np.arange(len(ahead))), Parcel(targets, wanted % size, wanted // size)

    def pairs(self, vectors: Array) -> Pairs:
        """Match the faces that translations take into each other, with their cells on opposite sides."""
        comm, parcels = self.comm, [parcel for vector in vectors for parcel in self._parcels(vector)]
        arrived: list[Table] = [table | {"ranks": senders} for table, senders in send_tables(comm, *parcels)]
        answers, flags = [], []
        for period, (vector, sources, targets) in enumerate(zip(vectors, arrived[::2], arrived[1::2], strict=True)):
            ends, aligned, gap = _congruent(sources, targets, vector)
            answers += [_answers(period, 1, sources, targets, ends), _answers(period, -1, targets, sources, ends[::-1])]
            flags.append([aligned, gap <= 16 * self._last_digit])
        # Every vertex that was sent gets an answer, so each rank knows how many to expect.
        askers = np.concatenate([np.repeat(table["ranks"], table["vertices"].counts) for table in arrived])
        asked = np.concatenate([np.repeat(ranks, table["vertices"].counts[rows]) for table, ranks, rows in parcels])
        found = AllToAll(comm, askers, source=asked).send(np.vstack(answers)).T
        matched, agreed = found[2] >= 0, least(comm, np.array(flags, dtype=np.int64)).T > 0
        return Pairs(found[0, matched], found[1:, matched], np.unique(found[1, found[2] == SHARED]), *agreed)


def _alone(faces: Table) -> Array:
    """Whether each face has come from one rank only, and so is on the boundary."""
    _, same, counts = np.unique(faces["ids"], return_inverse=True, return_counts=True)
    return np.asarray(counts[same] == 1)


def _answers(period: int, sense: int, own: Table, other: Table, ends: Array) -> Array:
    """For each vertex of the faces `own`, the period and a column of `Pairs.corners`. See `_congruent` for `ends`."""
    loops, images = own["vertices"], other["vertices"].rows[ends[1]]
    answers = np.tile(np.array([period, 0, 0, 0, sense, 0, 0]), (len(loops.values), 1))
    answers[:, 1], answers[:, 5] = own["ids"][loops.rows], loops.values
    answers[:, 2] = np.where(_alone(own), NO_IMAGE, SHARED)[loops.rows]
    answers[ends[0], 2], answers[ends[0], 3] = other["ids"][images], other["ranks"][images]
    answers[ends[0], 6] = other["vertices"].values[ends[1]]
    return answers


def _congruent(sources: Table, targets: Table, period: Array) -> tuple[Array, bool, float]:
    """Match boundary faces.

    Returns:
        `(2, pairs)`: where vertices and their images stand in the two tables' `vertices`; whether their ids are in one
        order on each face; and the widest gap between them.
    """
    from scipy.spatial import KDTree

    ends, aligned, widest = [np.empty((2, 0), dtype=np.int64)], True, 0.0
    free, loops, images = np.flatnonzero(_alone(targets)), sources["vertices"], targets["vertices"]
    if not (len(loops) and len(free)):
        return ends[0], aligned, widest
    nearest = free[KDTree(targets["centres"][free]).query(sources["centres"] + period)[1]]
    sizes, facing = loops.counts, (sources["outward"] * targets["outward"][nearest]).sum(axis=1) < -0.5
    likely = facing & _alone(sources) & (sizes == images.counts[nearest])
    for size in np.unique(sizes[likely]).tolist():
        rows = np.flatnonzero(likely & (sizes == size))
        own, other = sources["corners"].table(rows, size) + period, targets["corners"].table(nearest[rows], size)
        gaps = lengths(own[:, :, None] - other[:, None])
        places, gaps = gaps.argmin(axis=2), gaps.min(axis=2).max(axis=1)
        fits = np.flatnonzero(gaps <= targets["tolerances"][nearest[rows]])
        fits = fits[np.unique(nearest[rows[fits]], return_index=True)[1]]  # A face is the image of one other at most.
        here = loops.offsets[rows[fits], None] + np.arange(size)
        there = images.offsets[nearest[rows[fits]], None] + places[fits]
        aligned &= np.array_equal(loops.values[here].argsort(axis=1), images.values[there].argsort(axis=1))
        widest = max(widest, gaps[fits].max(initial=0))
        ends.append(np.array([here.ravel(), there.ravel()]))
    return np.hstack(ends), aligned, widest


def pairs_of(comm: MPI.Intracomm, part: Part) -> Pairs | None:
    """What the part's periods join, if it has any."""
    if part.mesh.periods is None:
        return None
    return Sides(comm, part).pairs(part.mesh.periods.vectors) if count_all(comm, part.pairs is None) else part.pairs


def link_faces(part: Part, pairs: Pairs | None) -> Links:
    """The links of the faces, without those of the points. Local."""
    links = Links.none(part.mesh.dim)
    if pairs is None or part.mesh.periods is None:
        return links
    (periods, ids, images, ranks, senses), order = pairs.faces(), np.argsort(part.face_ids)
    return replace(
        links,
        faces=order[np.searchsorted(part.face_ids, ids, sorter=order)],
        keys=np.minimum(ids, images),
        images=images,
        ranks=ranks,
        periods=periods,
        shifts=senses[:, None] * part.mesh.periods.vectors[periods],
        aligned=bool(pairs.aligned.all()),
    )


def at_images(comm: MPI.Intracomm, part: Part, links: Links, values: Array) -> Array:
    """From a row of `values` for each linked face, that of its image."""
    ids, result = part.face_ids[links.faces], np.empty_like(values)
    sent, received = np.lexsort((ids, links.images, links.ranks)), np.lexsort((links.images, ids, links.ranks))
    result[received] = Route(comm, links.ranks[sent], source=links.ranks).send(values[sent])
    return result


class Images:
    """The local `points` that may have images, and the ways to their other holders and to those images.

    With the `owners` of all local points, only neighbours are spoken to.
    """

    def __init__(self, comm: MPI.Intracomm, part: Part, pairs: Pairs, owners: Array | None = None) -> None:
        assert part.mesh.periods is not None
        self._comm, self._part, self._pairs, self._periods = comm, part, pairs, part.mesh.periods
        sides, vectors = Sides(comm, part), self._periods.vectors
        may_have = np.any([sides.stay_in_box(shift) for shift in (*vectors, *-vectors)], axis=0)
        self.points = np.flatnonzero(may_have)
        ids, (_, _, ranks, _, own, images) = part.point_ids[self.points], pairs.corners
        self._holders = Rendezvous(
            comm, ids, None if owners is None else owners[self.points], nearby=owners is not None
        )
        self._across = Route(comm, ranks, source=ranks)
        self._sent, self._reached = np.searchsorted(ids, own), np.searchsorted(ids, self._across.send(images))

    def reduce(self, operation: Any, values: Array) -> Array:
        """For each of `points`, `np.minimum` or `np.maximum` of the `values` of it and its images on all ranks."""
        while True:
            before, values = values, self._holders.reduce(operation, values)
            operation.at(values, self._reached, self._across.send(values[self._sent]))
            if not count_all(self._comm, (values != before).any()):
                return values

    def links(self) -> Links:
        """Those of faces and points."""
        ids, places, basis = (
            self._part.point_ids[self.points],
            self._part.mesh.points[self.points],
            self._periods.basis(),
        )
        keys = self.reduce(np.minimum, ids)
        origins = self.reduce(np.maximum, np.where((keys == ids)[:, None], places, -np.inf))
        steps = np.rint((places - origins) @ np.linalg.pinv(basis))
        return replace(
            link_faces(self._part, self._pairs),
            points=self.points,
            point_keys=keys,
            steps=steps.astype(np.int64) @ (1 << 20 * np.arange(len(basis), dtype=np.int64)),
            places=origins + steps @ basis,
        )


def link_sides(comm: MPI.Intracomm, part: Part) -> Links:
    """The links that the part's periods make."""
    pairs = pairs_of(comm, part)
    return Links.none(part.mesh.dim) if pairs is None else Images(comm, part, pairs).links()


def translate_keys(links: Links, point_ids: Array, sets: Ragged) -> Array:
    """`(sets, 3)` keys of sets of points, whose lexical order no period changes. Images share the first two. Local."""
    keys, steps = (labels[sets.values] for labels in links.labels(point_ids))
    starts = sets.offsets[:-1]
    lowest = np.minimum.reduceat(steps, starts)
    shapes = np.add.reduceat(scramble(np.column_stack([keys, steps - lowest[sets.rows]])), starts)
    return np.column_stack([np.minimum.reduceat(keys, starts), shapes, lowest])


def agreed_shifts(comm: MPI.Intracomm, keys: Array, shifts: Array) -> Array:
    """The same row of `shifts` for all holders of a key. One that is zero yields to the others."""
    extremes = Rendezvous(comm, keys).reduce(np.maximum, np.stack([shifts, -shifts], axis=1)).clip(0)
    return np.asarray(extremes[:, 0] - extremes[:, 1])
