"""Find equal keys on different ranks, and give each key one owner and one number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from wgpar.arrays import Array
from wgpar.parallel.collective import count_all, summed_before
from wgpar.parallel.routing import AllToAll, Route

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True)
class Numbering:
    """Consecutive global numbers.

    Attributes:
        ids: `(keys,)` int64, equal for equal keys on all ranks.
        owned: `(keys,)` bool. The owned keys have the ids from `start` to `start + count`, in their local order.
        total: The number of distinct keys on all ranks.
    """

    ids: Array
    owned: Array
    start: int
    count: int
    total: int


class Rendezvous:
    """Brings equal keys, `(n,)` or `(n, width)` int64, together on one rank. Collective.

    That rank is given by `places`, or else chosen by the key's hash. With `nearby`, no all-to-all call is made:
    that suits places among the ranks that touch this one, and few keys. Integers that are `carried` travel along.

    Attributes:
        route: From the holders to the meeting ranks.
        keys: `(received, width)`, the keys that meet here, and `carried` `(received,)` what came with them.
        order: Sorts the received rows by key, and equal keys by sender.
        first: `(groups,)`, where each group of equal keys starts in `order`.
        size: `(groups,)`, how many rows it has.
        group: `(received,)`, the group of each received row.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        keys: Array,
        places: Array | None = None,
        *,
        nearby: bool = False,
        carried: Array | None = None,
    ) -> None:
        table = np.asarray(keys[:, None] if keys.ndim == 1 else keys, dtype=np.int64)
        self.route = (Route if nearby else AllToAll)(comm, scramble(table) % comm.size if places is None else places)
        arrived = self.route.send(table if carried is None else np.column_stack([table, carried]))
        self.keys, self.carried = arrived[:, : table.shape[1]], arrived[:, -1]
        self.order = np.lexsort(self.keys.T[::-1])
        ordered = self.keys[self.order]
        starts = np.ones(len(ordered), dtype=bool)
        starts[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
        self.first = np.flatnonzero(starts)
        self.size = np.diff(self.first, append=len(ordered))
        self.group = np.empty(len(ordered), dtype=np.int64)
        self.group[self.order] = np.cumsum(starts) - 1

    def reduce(self, operation: Any, values: Array) -> Array:
        """For each of this rank's keys, combine its holders' rows of `values`, by a ufunc like `np.minimum`."""
        arrived = self.route.send(values)
        combined = operation.reduceat(arrived[self.order], self.first, axis=0, dtype=values.dtype)
        return self.route.reply(combined[self.group])

    def winners(self) -> Array:
        """One received row of each group, picked evenly."""
        draw = scramble(self.keys[self.order[self.first]]) // self.route.comm.size
        return self.order[self.first + draw % self.size]

    def of_partner(self, values: Array) -> Array:
        """From a value for each received row, that of the other row of its group, or -1 unless there are just two."""
        result, pairs = np.full(len(values), -1), self.first[self.size == 2]
        one, other = self.order[pairs], self.order[pairs + 1]
        result[one], result[other] = values[other], values[one]
        return result


def scramble(keys: Array) -> Array:
    """A well-mixed, non-negative int64 hash of each row of `(n, width)` int64 keys."""
    state = np.zeros(len(keys), dtype=np.uint64)
    for column in keys.T:
        state += column.astype(np.uint64)
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
            state *= np.uint64(multiplier)
            state ^= state >> np.uint64(31)
    return (state >> np.uint64(1)).astype(np.int64)


def number(
    comm: MPI.Intracomm, keys: Array, maybe_shared: Array | None = None, neighbours: Array | None = None
) -> Numbering:
    """Number keys, `(n,)` or `(n, width)` int64, that are distinct on each rank. Collective.

    A key on several ranks is owned by one of them, picked evenly. Only the keys under the mask `maybe_shared` are
    communicated, so it must cover a shared key on every rank that has it. `neighbours` may name a rank for each key,
    on which its holders agree and which touches them all.
    """
    owned = np.ones(len(keys), dtype=bool)
    if comm.size == 1:
        return Numbering(np.arange(len(keys), dtype=np.int64), owned, 0, len(keys), len(keys))
    shared = np.arange(len(keys)) if maybe_shared is None else np.flatnonzero(maybe_shared)
    places = None if neighbours is None else neighbours[shared]
    meeting = Rendezvous(comm, keys[shared], places, nearby=neighbours is not None)
    winners, wins = meeting.winners(), np.zeros(len(meeting.keys), dtype=bool)
    wins[winners] = True
    owned[shared] = meeting.route.reply(wins)

    count = int(owned.sum())
    start = int(summed_before(comm, count))
    ids = np.cumsum(owned, dtype=np.int64) + (start - 1)
    ids[shared] = meeting.route.reply(meeting.route.send(ids[shared])[winners][meeting.group])
    return Numbering(ids, owned, start, count, count_all(comm, count))
