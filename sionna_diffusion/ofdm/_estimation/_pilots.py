"""What the pilots of a grid say about each stream's channel, worked out once in NumPy."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from sionna_diffusion.ofdm._grid import pilot_grid, used_subcarriers

#: Under 2, so that a group takes the next symbol before the next tooth of a comb.
_SYMBOL_DISTANCE = 1.9
#: The share of a pilot vector that must be new for it to join a group.
_MIN_NOVELTY = 0.4


@dataclasses.dataclass(frozen=True)
class Observations:
    """Unbiased estimates of one stream's channel, each a weighted sum of a group of elements.

    A group is one element, unless streams share their pilots' positions, as in a 5G CDM group.
    All arrays are ``[count, group size]``, and sorted by frequency, then time.
    """

    #: Indices into `Pilots.places`.
    elements: np.ndarray
    weights: np.ndarray
    #: The share that the channel at each element has in the sum.
    shares: np.ndarray
    symbols: np.ndarray
    subcarriers: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return np.round((self.shares.real * self.symbols).sum(1), 4)

    @property
    def frequencies(self) -> np.ndarray:
        return np.round((self.shares.real * self.subcarriers).sum(1), 4)

    @property
    def variances(self) -> np.ndarray:
        """The noise variance of each, over ``no``."""
        return (np.abs(self.weights) ** 2).sum(1)

    def select(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in dataclasses.fields(self)))


class Pilots:
    """The pilots of a grid's snapshot. Subcarriers are counted along the FFT, guards included.

    Streams of different ``families`` have unrelated sequences, so no group tells them apart.
    """

    def __init__(self, grid: dict[str, Any], families: Sequence[int] | None = None) -> None:
        self.grid = grid
        self.num_symbols, self.size = grid["num_ofdm_symbols"], grid["fft_size"]
        self.stream_shape = grid["num_tx"], grid["num_streams_per_tx"]
        self.used = used_subcarriers(grid)
        sent = pilot_grid(grid)[0]
        self._check(sent)

        columns, symbols = np.nonzero(sent.any(0).T)
        #: Where the elements with a pilot lie in a flattened grid, with and without its nulls.
        self.places = symbols * self.size + self.used[columns]
        self.effective_places = symbols * len(self.used) + columns
        #: ``[num_streams, len(places)]``
        self.values = sent[:, symbols, columns]
        #: The mean power that channels of unit gain bring to such an element.
        self.power = float((np.abs(self.values) ** 2).sum(0).mean())
        self.is_shared = bool(((self.values != 0).sum(0) > 1).any())
        where = symbols, self.used[columns]
        labels = np.zeros(len(sent)) if families is None else np.array(families)
        members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        found = [zip(*_observe(self.values[rows], *where), strict=True) for rows in members]
        pairs = [pair for family in found for pair in family]
        pairs = [pairs[index] for index in np.argsort(np.concatenate(members))]
        self.streams = [seen for seen, _ in pairs]
        self.ambiguity = np.array([ambiguity for _, ambiguity in pairs])
        #: What each stream's pilots show once the other streams are cancelled.
        self.alone = [_observe(row[None], *where)[0][0] for row in self.values if self.is_shared]

    def _check(self, sent: np.ndarray) -> None:
        if not sent.any():
            raise ValueError(
                "resource_grid has no pilots, so no channel can be estimated. Give it a "
                "pilot_pattern, such as 'kronecker' with pilot_ofdm_symbol_indices."
            )
        for index in np.flatnonzero(~sent.any((1, 2))):
            tx, stream = divmod(index, self.stream_shape[1])
            raise ValueError(
                f"resource_grid has no pilots for stream {stream} of transmitter {tx}; every "
                "stream needs at least one that is not zero."
            )


def _observe(
    values: np.ndarray, symbols: np.ndarray, subcarriers: np.ndarray
) -> tuple[list[Observations], np.ndarray]:
    """Each stream's observations, and the error over its power that inseparable pilots leave."""
    found: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in values]
    senders, kinds = np.unique(values != 0, axis=1, return_inverse=True)
    for kind, is_sender in enumerate(senders.T):
        elements, streams = np.flatnonzero(kinds.ravel() == kind), np.flatnonzero(is_sender)
        if not len(streams):
            continue
        pilots = values[streams][:, elements].T
        places = subcarriers[elements] + 1j * _SYMBOL_DISTANCE * symbols[elements]
        groups = np.array(_groups(pilots, places))
        inverses = np.linalg.pinv(pilots[groups])
        for index, stream in enumerate(streams.tolist()):
            found[stream] += zip(elements[groups], inverses[:, index], strict=True)

    observed, ambiguity = [], np.zeros(len(values))
    for stream, pairs in enumerate(found):
        width = max(len(group) for group, _ in pairs)
        elements = np.array([np.resize(group, width) for group, _ in pairs])
        weights = np.array([[*row, *[0] * (width - len(row))] for _, row in pairs])
        shares = weights * values[stream][elements]
        gains = shares.sum(1, keepdims=True).real
        ambiguity[stream] = round(1 / gains.mean() - 1, 6)
        rows = Observations(
            elements, weights, shares / gains, symbols[elements], subcarriers[elements]
        )
        observed.append(rows.select(np.lexsort((rows.times, rows.frequencies))))
    return observed, ambiguity


def _groups(pilots: np.ndarray, places: np.ndarray) -> list[list[int]]:
    """Disjoint groups of near elements, each the smallest rectangle that tells streams apart."""
    count, num_streams = pilots.shape
    if num_streams == 1:
        return [[index] for index in range(count)]
    directions = pilots / np.linalg.norm(pilots, axis=1, keepdims=True)
    free, groups = np.ones(count, bool), []
    for first in range(count):
        if not free[first]:
            continue
        near = np.flatnonzero(free)[: 64 * num_streams]
        near = near[np.argsort(np.abs(places[near] - places[first]), kind="stable")]
        near, group = near[: 4 * num_streams], []
        novel = directions[near]
        while (lengths := np.linalg.norm(novel, axis=1)).max() > _MIN_NOVELTY:
            index = np.argmax(lengths > _MIN_NOVELTY)
            unit = novel[index] / lengths[index]
            novel = novel - np.outer(novel @ unit.conj(), unit)
            group.append(int(near[index]))
        # Three ports of a 5G CDM group need three of its elements, but the fourth keeps it regular.
        corners = places[group].real[:, None] + 1j * places[group].imag
        group += [i for i in near[np.isin(places[near], corners)].tolist() if i not in group]
        free[group] = False
        groups.append(group)
    # Elements left over at the end separate fewer streams, and would be biased.
    size = max(map(len, groups))
    return [group for group in groups if len(group) == size]
