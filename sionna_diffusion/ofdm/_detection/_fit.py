"""A prior over the hardware, from slots whose symbols are known."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from sionna.phy.nr import PUSCHConfig

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._constellation import Alphabet
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._amplifier import TERMS, VARIANCES
from sionna_diffusion.ofdm._detection._cells import Cells
from sionna_diffusion.ofdm._detection._hardware import HardwareDenoiser, ports_of
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._loop import Loop, Slot, State
from sionna_diffusion.ofdm._detection._slots import SentSlots

#: No symbol counts as cleaner than this, whatever its SNR.
_FLOOR = 1e-3
#: The precoders of TS 38.211, 6.3.1.5, by layers and ports.
_NUM_TPMIS = {(2, 2): 3, (2, 4): 22, (3, 4): 7, (4, 4): 5}


class Seen(NamedTuple):
    """Sent symbols on the grid, and the equalizer's view of them behind the hardware."""

    x: Split
    view: Gaussian


def observe(
    loop: Loop,
    first_state: Callable[[Slot], State],
    cells: Cells,
    alphabet: Alphabet,
    calls: Sequence[SentSlots],
    num_steps: int = 8,
    verbose: bool = False,
) -> tuple[list[Seen], list[float]]:
    """Runs the loop with all symbols as pilots, until a round no longer lowers the error.

    It also returns each call's error in the end: what the hardware's model leaves, over the noise.
    """
    layout, points, known = cells.layout, alphabet.to_numpy()[0], loop.with_known_symbols()

    @backend.as_graph
    def start(inputs: Sequence[Tensor]) -> tuple[Slot, State]:
        slot = cells.slot(*inputs[1:], pilots=cells.layout.pilots)
        x = loop.symbols.on_grid(Split.of(inputs[0])).map(cells.for_each)
        return slot._replace(pilots=slot.pilots + x), first_state(slot)

    @backend.as_graph
    def step(carried: tuple[Slot, State]) -> tuple[State, Tensor]:
        state = known.step(*carried, None)
        error = (state.seen.mean - carried[0].pilots - state.hardware.distortion.mean).abs2()
        return state, ops.mean(error / (1 + state.seen.variance))

    found, losses = [], []
    for call in progress_bar(calls, desc="Fitting", unit="call", verbose=verbose):
        slot, state = start([layout.constant(points[call.indices]), *cells.rows(*call.inputs())])
        _check_symbols(slot.pilots.scaled(layout.data_mask).map(cells.own), state.seen, cells)
        loss = np.inf
        for _ in range(num_steps):
            state, error = step((slot, state))
            loss, before = float(to_numpy(error)), loss
            if loss > 0.99 * before:
                break
        view = Gaussian(state.seen.mean.map(cells.own), cells.own(state.seen.variance))
        found.append(Seen(slot.pilots.map(cells.own), view))
        losses.append(loss)
    return found, losses


def fit_prior(
    hardware: HardwareDenoiser, layout: Layout, seen: Sequence[Seen], fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each transmitter's precoder that explains most, and the weights of the ``fitted`` terms."""
    users, layers = layout.grid["num_tx"], layout.grid["num_streams_per_tx"]
    chosen = np.flatnonzero(fitted | (np.arange(len(TERMS)) == 0))

    def equations(seen: Seen, precoder: Split) -> tuple[Split, ...]:
        terms, _ = hardware.terms(precoder, Gaussian(seen.x, ops.zeros_like(seen.x.real)))
        added = Gaussian(seen.view.mean - seen.x, seen.view.variance + _FLOOR)
        both = hardware.normal_equations(precoder, terms, added)
        return tuple(
            x.map(ops.reshape, (-1, precoder.shape[0], *x.shape[1:])).map(ops.sum, 0) for x in both
        )

    compiled, candidates, solutions = backend.as_graph(equations), _precoders(layers), []
    for candidate in candidates:
        precoder = layout.complex(np.kron(np.eye(users), candidate))
        sums = [[x.numpy().astype(complex) for x in compiled(piece, precoder)] for piece in seen]
        gram, projection = (np.sum(column, 0) for column in zip(*sums, strict=True))
        gram, projection = gram[:, chosen][:, :, chosen], projection[:, 0, chosen, None]
        weights = np.zeros((len(gram), len(TERMS)), complex)
        weights[:, chosen] = np.linalg.solve(gram + np.diag(1 / VARIANCES[chosen]), projection)[
            ..., 0
        ]
        explained = np.sum(weights[:, chosen].conj() * projection[..., 0], 1).real
        weights[:, 0] = 0
        solutions.append(
            (explained.reshape(users, -1).sum(1), weights.reshape(users, -1, len(TERMS)))
        )
    best = np.argmax([explained for explained, _ in solutions], 0)
    weights = np.concatenate([solutions[index][1][user] for user, index in enumerate(best)])
    return block_diag(*(candidates[index] for index in best)), weights


@functools.cache
def _precoders(layers: int) -> list[np.ndarray]:
    """None, and those of 5G's codebook that drive the amplifiers in another way."""
    found = [np.eye(layers + (layers == 3), layers, dtype=complex)]
    for (count, ports), num_tpmis in _NUM_TPMIS.items():
        for tpmi in range(num_tpmis * (count == layers)):
            options = {"num_antenna_ports": ports, "precoding": "codebook", "tpmi": tpmi}
            rows = ports_of(PUSCHConfig(num_layers=layers, **options).precoding_matrix)
            is_new = all(np.abs(rows @ other.conj().T).max(1).min() < 0.999 for other in found)
            if is_new and len(rows) <= len(found[0]):
                found.append(np.pad(rows, ((0, len(found[0]) - len(rows)), (0, 0))))
    return found


def _check_symbols(x: Split, seen: Gaussian, cells: Cells) -> None:
    sent, z = x.numpy(), seen.mean.map(cells.own).numpy()
    no = to_numpy(cells.own(seen.variance))
    weights = cells.layout.is_data / (no + 1)

    def total(values: np.ndarray) -> np.ndarray:
        return np.sum(weights * values, (0, 2, 3))

    powers = [total(np.abs(values) ** 2) for values in (sent, z)]
    match = np.abs(total(z * sent.conj())) ** 2 / (powers[0] * powers[1] + 1e-30)
    expected = powers[0] / (powers[0] + total(no))
    if np.any(match < 0.3 * expected - 4 / len(sent) / cells.layout.num_data):
        raise ValueError(
            "The link's y does not follow h_hat and the symbols x. The link must put x on the "
            "resource grid that the detector was built for, and dft_spread must say whether "
            "it spreads them."
        )
