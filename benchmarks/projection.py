"""A model of a whole run on more ranks than can be measured. docs/scaling.md states its assumptions."""

from __future__ import annotations

import math

from jobs import Summary

from wgpar.parallel.hdf5_layout import LARGEST_CHUNK
from wgpar.parallel.writers import RANKS_A_WRITER

LATENCY = 2e-6  # seconds a message
BANDWIDTH = 1e9  # bytes a second for each rank, on the network and to the disk
NEIGHBOURS = 26  # of a block inside a 3D partition
CELLS_A_VERTEX = 6
LAYOUT = 0.3 / 100e9  # rank 0's seconds for each byte of an HDF5 file
OVERREAD = 13 * LARGEST_CHUNK  # bytes: beyond its share, a rank reads about one chunk of each of a mesh's datasets
PARTS = ("Computing", "Messages", "Reductions and gathers", "All-to-all", "Disk")


def project(name: str, two: Summary, fewer: Summary, many: Summary, ranks: int) -> list[float]:
    """The seconds of a phase, by `PARTS`.

    `two` ran on two ranks with the cells a rank that are projected. `fewer` and `many` are the two largest weak runs.
    """
    before, counts = fewer["phases"][name], many["phases"][name]
    more_ranks, cells = ranks / many["ranks"], two["cells"] / two["ranks"]
    more_cells = cells / (many["cells"] / many["ranks"])
    levels = math.log(ranks * cells / CELLS_A_VERTEX) / math.log(many["cells"] / CELLS_A_VERTEX)
    widening = max(NEIGHBOURS / many["parallel"]["neighbours"], 1)

    def power_law(key: str) -> float:
        """Go on growing as between the last two runs, though no faster than the ranks."""
        power = math.log(max(counts[key], 1) / max(before[key], 1), many["ranks"] / fewer["ranks"])
        return counts[key] * more_ranks ** min(max(power, 0), 1)

    def linear(key: str) -> float:
        return counts[key] + max(counts[key] - before[key], 0) * (ranks - many["ranks"]) / (
            many["ranks"] - fewer["ranks"]
        )

    computing, disk, volume = two["phases"][name]["seconds"], 0.0, max(counts["sent"], counts["received"])
    messages, calls = counts["messages"] * widening * levels, levels
    if name.startswith("loading"):  # The partitioner's messages do not keep to neighbours.
        messages, volume = max(messages, power_law("messages")), volume * more_cells * levels
        disk = (many["read"] / many["ranks"] * more_cells + OVERREAD) / BANDWIDTH
    elif name == "output":
        group = RANKS_A_WRITER / min(many["ranks"], RANKS_A_WRITER)
        messages, volume, calls = counts["messages"] * group * max(more_cells, 1), volume * more_cells * group, 1
        disk = (
            (many["written"] * RANKS_A_WRITER / BANDWIDTH + many["saved"] * ranks * LAYOUT) / many["ranks"] * more_cells
        )
    else:
        volume *= widening * more_cells ** (2 / 3)
    if name.startswith("iterations"):
        computing *= many["solver"]["iterations"] / two["solver"]["iterations"]
    trees = (counts["reductions"] + counts["gathers"]) * calls * 2 * math.log2(ranks) * LATENCY
    return [
        computing,
        messages * LATENCY + volume / BANDWIDTH,
        trees + (2 * linear("reduced") + linear("gathered")) / BANDWIDTH,
        counts["all_to_alls"] * ranks * (LATENCY + 8 / BANDWIDTH) + counts["spread"] * more_cells / BANDWIDTH,
        disk,
    ]
