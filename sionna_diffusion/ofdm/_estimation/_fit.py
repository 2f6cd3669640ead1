"""Training on cached channels, whose pilots get fresh noise at every step."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion import train
from sionna_diffusion.ofdm._estimation._beams import ArrayShape, array_of
from sionna_diffusion.ofdm._estimation._channels import link_batches
from sionna_diffusion.ofdm._estimation._network import PriorNetwork
from sionna_diffusion.ofdm._estimation._plan import Plan
from sionna_diffusion.ofdm._estimation._rounds import estimate_window

_MAX_GIB = 16


class Setup:
    """A grid, an array, and ``links`` ``[count, antennas, symbols, subcarriers]`` of unit power."""

    def __init__(
        self,
        plan: Plan,
        array: ArrayShape | None,
        channels: Any,
        count: int,
        verbose: bool,
    ) -> None:
        self.plan = plan
        self.links = _collect(*link_batches(channels, plan.pilots, count), array, verbose)
        self.array = array_of(array, self.links.shape[1], "channels")

    def draw(
        self, rng: np.random.Generator, count: int, snr_db: tuple[float, float]
    ) -> tuple[np.ndarray, ...]:
        """The parts of the received pilots and of the channels, in ``count`` slots with no = 1."""
        pilots = self.plan.pilots
        chosen = rng.integers(len(self.links), size=(count, len(pilots.streams)))
        gains = 10 ** (rng.uniform(*snr_db, (count, 1, 1, 1, 1)) / 20)
        h = self.links[chosen].swapaxes(1, 2) * gains.astype(np.float32)
        y = (h.reshape(*h.shape[:3], -1)[..., pilots.effective_places] * pilots.values).sum(2)
        noise = rng.standard_normal((2, *y.shape)) / math.sqrt(2)
        parts = y.real + noise[0], y.imag + noise[1], h.real, h.imag
        return tuple(np.ascontiguousarray(part, np.float32) for part in parts)

    def losses(self, network: PriorNetwork, y: Split, h: Split) -> Tensor:
        """Each link's loss: its error in logarithms, so that all SNRs count alike."""
        estimate = functools.partial(estimate_window, network, self.array, training=True)
        h_hat, expected = self.plan(y, estimate, estimate)
        error = ops.mean((h_hat - h).abs2(), (1, 4)) + 1e-9
        ratio = ops.stop_gradient(error) / (ops.mean(expected, (1, 4)) + 1e-9)
        # A heavy tail, so that a few links that nothing could foresee do not lead the rest.
        surprise = 21 * ops.log1p(ratio / 20) - ops.log(ratio)
        return ops.reshape(ops.log(ops.mean(error, -1)) + 0.1 * ops.mean(surprise, -1), (-1,))


def fit_network(
    owner: keras.Layer,
    network: PriorNetwork,
    setups: Sequence[Setup],
    batch_sizes: Sequence[int],
    snr_db: tuple[float, float],
    **options: Any,
) -> History:
    """Trains ``owner``'s ``network`` on a batch of every setup in each step."""

    def draw_batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        pairs = zip(setups, batch_sizes, strict=True)
        return tuple(part for setup, size in pairs for part in setup.draw(rng, size, snr_db))

    def loss(*parts: Tensor) -> Tensor:
        signals = [Split(*parts[index : index + 2]) for index in range(0, len(parts), 2)]
        triples = zip(setups, signals[::2], signals[1::2], strict=True)
        return ops.mean(ops.concatenate([setup.losses(network, y, h) for setup, y, h in triples]))

    shapes = [list(setup.links.shape) for setup in setups]
    task = {"snr_db": snr_db, "batch_size": list(batch_sizes), "channels": shapes}
    options.setdefault("optimizer", "muon")
    return train(owner, loss, draw_batch, task=task, **options)


def _normalized(links: np.ndarray, start: int) -> np.ndarray:
    peaks = np.abs(links).max((1, 2, 3), keepdims=True)
    if not peaks.all():
        raise ValueError(f"Link {start + np.argmin(peaks)} of channels is all zero; leave it out.")
    links = (links / peaks).astype(np.complex64, copy=False)
    return links / np.sqrt(np.mean(np.abs(links) ** 2, (1, 2, 3), keepdims=True))


def _collect(
    count: int, batches: Iterator[np.ndarray], array: ArrayShape | None, verbose: bool
) -> np.ndarray:
    first, filled = next(batches), 0
    array_of(array, first.shape[1], "channels")
    if (size := count * first[0].size * 8 / 2**30) > _MAX_GIB:
        raise ValueError(
            f"{count} links take {size:.0f} GiB; the limit is {_MAX_GIB}. Lower num_examples, or "
            "train on a narrower grid: the weights serve any width."
        )
    links = np.empty((count, *first.shape[1:]), np.complex64)
    with progress_bar(total=count, desc="Channels", verbose=verbose) as progress:
        for batch in itertools.chain([first], batches):
            links[filled : filled + len(batch)] = _normalized(batch, filled)
            filled += len(batch)
            progress.update(len(batch))
    return links
