"""Positions in the sorted order of keys that are spread over ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgpar.arrays import Array
from wgpar.parallel.collective import count_all, greatest_count, summed, summed_before
from wgpar.parallel.numbering import Rendezvous

if TYPE_CHECKING:
    from mpi4py import MPI


def even_cut(total: int, parts: int, part: int) -> int:
    """One of `even_cuts`."""
    return -(-total * part // parts)


def even_cuts(total: int, parts: int) -> Array:
    """`(parts + 1,)` bounds that share `total` items as evenly as can be. The first part is never the empty one."""
    return np.array([even_cut(total, parts, part) for part in range(parts + 1)], dtype=np.int64)


def select(comm: MPI.Intracomm, keys: Array, positions: Array) -> Array:
    """The keys at `positions` in the sorted union of every rank's `keys`, which are ascending, non-negative int64.

    Collective. The keys stay where they are: the answers are found bit by bit, from counts alone.
    """
    found = np.zeros(len(positions), dtype=np.int64)
    for bit in reversed(range(greatest_count(comm, keys.max(initial=0)).bit_length())):
        below = summed(comm, np.searchsorted(keys, found | 1 << bit))
        found[below <= positions] |= 1 << bit
    return found


def cut_sorted(comm: MPI.Intracomm, keys: Array, positions: Array) -> Array:
    """How many of this rank's `keys` come before each of `positions`. As `select`; ties go by rank."""
    pivots = select(comm, keys, positions)
    below = np.searchsorted(keys, pivots)
    ties = np.searchsorted(keys, pivots, side="right") - below
    return below + np.clip(positions - summed(comm, below) - summed_before(comm, ties), 0, ties)


def number_in_order(comm: MPI.Intracomm, keys: Array) -> Array:
    """Number the distinct `(n, width)` keys of all ranks in lexical order. The first column is not negative."""
    cuts = even_cuts(count_all(comm, len(keys)), comm.size)[1:-1]
    pivots = select(comm, np.sort(keys[:, 0]), cuts)
    meeting = Rendezvous(comm, keys, np.searchsorted(pivots, keys[:, 0], side="right"))
    start = summed_before(comm, len(meeting.first))
    return meeting.route.reply(start + meeting.group)
