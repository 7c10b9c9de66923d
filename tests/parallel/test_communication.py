import time

import numpy as np
import pytest
from mpi4py import MPI

from wgpar.arrays import Ragged
from wgpar.errors import InputError
from wgpar.parallel import channel
from wgpar.parallel.channel import channel_of
from wgpar.parallel.collective import count_all, extremes, greatest_count, summed_before, together
from wgpar.parallel.numbering import Rendezvous, number
from wgpar.parallel.routing import AllToAll, Route, route


def test_input_error_reaches_all_ranks(comm):
    with pytest.raises(InputError, match=r"^bad key$"), together(comm):
        if comm.rank == comm.size - 1:
            raise InputError("bad key")


@pytest.mark.parametrize("kind", [KeyError, SystemExit])
def test_other_errors_name_their_rank(comm, kind):
    with pytest.raises(kind if comm.rank == 0 else RuntimeError, match="oops"), together(comm):
        if comm.rank == 0:
            raise kind("oops")


def test_the_lowest_failing_rank_decides(comm):
    with pytest.raises(InputError, match=f"^rank {comm.size // 2}$"), together(comm):
        if comm.rank >= comm.size // 2:
            raise InputError(f"rank {comm.rank}")


def test_sums_bounds_and_offsets_pass_32_bits(comm):
    assert count_all(comm, 2**40) == comm.size * 2**40
    assert greatest_count(comm, 2**40 + comm.rank) == 2**40 + comm.size - 1
    assert summed_before(comm, [2**40, 1]).tolist() == [comm.rank * 2**40, comm.rank]


def test_extremes_skip_ranks_with_no_rows(comm):
    rows = np.array([[-1.0 - comm.rank, 5.0], [-0.5, 7.0 + comm.rank]])[: 0 if comm.rank == 1 else 2]
    last = 0 if comm.size == 2 else comm.size - 1
    assert np.array(extremes(comm, rows)).tolist() == [[-1 - last, 5], [-0.5, 7 + last]]
    assert extremes(comm, rows[:, 0]) == (-1 - last, -0.5)


@pytest.mark.parametrize("kind", [Route, AllToAll])
def test_rows_arrive_and_answers_return(comm, kind, monkeypatch):
    monkeypatch.setattr(channel, "LONGEST_MESSAGE", 50)
    count = 0 if comm.rank == 1 else 20
    destination = np.random.default_rng(comm.rank).integers(comm.size, size=count)
    rows = np.column_stack([destination, np.full(count, comm.rank), np.arange(count)])
    plan = kind(comm, destination)
    arrived = plan.send(rows)
    assert (arrived[:, 0] == comm.rank).all()
    assert (arrived[:, 1] == plan.source).all()
    assert (plan.reply(2.0 * arrived[:, ::2]) == 2 * rows[:, ::2]).all()
    lengths = np.arange(count) % 3
    ragged = plan.send_ragged(Ragged.from_counts(lengths, np.repeat(np.arange(count), lengths)))
    assert (ragged.values == np.repeat(arrived[:, 2], arrived[:, 2] % 3)).all()
    flags, nothing = route(comm, destination, rows[:, 2] > 5, np.empty((count, 0)))
    assert (flags == (arrived[:, 2] > 5)).all()
    assert nothing.shape == (len(arrived), 0)


@pytest.mark.parametrize("ranks", [2, 64])
def test_routes_in_quick_succession_mix_neither_with_each_other_nor_with_a_programs_messages(comm, ranks):
    own = comm.Split(comm.rank // ranks)
    letter = np.zeros(1)
    listening = own.Irecv(letter, MPI.ANY_SOURCE, MPI.ANY_TAG)
    for turn in range(60):
        counts = np.random.default_rng(turn).integers(3, size=(own.size, own.size))
        if turn % 7 == own.rank:
            time.sleep(0.001)
        destination = np.repeat(np.arange(own.size), counts[own.rank])
        (arrived,) = route(own, destination, np.full(len(destination), 1000 * turn + own.rank))
        assert arrived.tolist() == np.repeat(1000 * turn + np.arange(own.size), counts[:, own.rank]).tolist()
    own.Send(np.array([7.0]), own.rank)
    listening.Wait()
    assert letter[0] == 7
    private = channel_of(own).comm
    own.Free()
    assert private == MPI.COMM_NULL


def test_only_spread_rows_count_as_all_to_all_and_known_senders_need_no_handshake(comm):
    own, several = comm.Dup(), comm.size > 1
    counts, (left, right) = channel_of(own), (comm.rank + np.array([[-1, -1], [1, 1]])) % comm.size
    assert (Route(own, right, source=left).send(np.full(2, comm.rank)) == left).all()
    assert counts.handshakes == 0
    assert Route(own, right).send_ragged(Ragged.from_table(np.full((2, 3), comm.rank))).values.tolist() == [*left] * 3
    assert (counts.handshakes, counts.most_neighbours, counts.all_to_all_calls) == (several, several, 0)
    Rendezvous(own, np.arange(9))
    assert counts.all_to_all_calls == 2 * several
    own.Free()


@pytest.mark.parametrize("width", [1, 3])
def test_equal_keys_get_one_number_and_a_fair_owner(comm, width):
    values = np.concatenate([np.arange(600), 1000 * (comm.rank + 1) + np.arange(50)]) + 2**40
    values = np.random.default_rng(comm.rank).permutation(values)[: 0 if comm.rank == 1 else None]
    keys = values if width == 1 else np.column_stack([values % 7, values, -values])
    numbering = number(comm, keys, values < 2**40 + 600)
    assert (numbering.ids[numbering.owned] == numbering.start + np.arange(numbering.count)).all()
    pairs = np.unique(np.concatenate(comm.allgather(np.column_stack([numbering.ids, values]))), axis=0)
    assert (pairs[:, 0] == np.arange(numbering.total)).all()
    assert len(np.unique(pairs[:, 1])) == numbering.total == comm.allreduce(numbering.count)
    if len(keys):
        assert numbering.count > 0.85 * numbering.total / max(comm.size - 1, 1)


def test_no_keys_at_all(comm):
    none = np.empty(0, dtype=np.int64)
    assert number(comm, none).total == 0
    assert len(Rendezvous(comm, none).reduce(np.minimum, none)) == 0
