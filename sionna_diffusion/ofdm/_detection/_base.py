"""What the detectors on a resource grid share: their arguments, their call and their fit."""

from typing import Any, Self

import keras
import numpy as np
from sionna.phy.mapping import Constellation

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_snr_range
from sionna_diffusion.core._constellation import Alphabet
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import from_rows, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._detection._acquisition import Acquisition
from sionna_diffusion.ofdm._detection._amplifier import TERMS
from sionna_diffusion.ofdm._detection._cells import Cells
from sionna_diffusion.ofdm._detection._channel import ChannelDenoiser
from sionna_diffusion.ofdm._detection._fit import Seen, fit_prior, observe
from sionna_diffusion.ofdm._detection._hardware import HardwareDenoiser, Prior
from sionna_diffusion.ofdm._detection._inputs import chunk_size
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._loop import Loop, Slot, State
from sionna_diffusion.ofdm._detection._migration import Version1
from sionna_diffusion.ofdm._detection._slots import Link, send_slots, snr_at_receiver
from sionna_diffusion.ofdm._detection._symbols import MAX_PRIOR, Points, Symbols
from sionna_diffusion.ofdm._estimation._network import PriorNetwork
from sionna_diffusion.ofdm._grid import MAX_OVERSAMPLING
from sionna_diffusion.ofdm._live_pilots import LivePilots

NUM_SYMBOLS = 2**20
#: Of ``1 / no``. A link in watts has its path loss in that.
_MAX_SNR_DB = 250


class GridDetector(LearnedBlock):
    """A replacement for Sionna's ``LinearDetector`` that runs the loop without a code.

    A subclass calls `_build_loop` at the end of its constructor.
    """

    _FORMAT_VERSION = 2

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        constellation_type: str | None,
        num_bits_per_symbol: int | None,
        constellation: Any,
        hard_out: bool,
        dft_spread: bool,
        num_iterations: int,
        oversampling: int,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._live = LivePilots(resource_grid, self.precision)
        self._layout = layout = Layout(self._live.first, self.precision)
        self._cells = Cells(layout, stream_management)
        if (
            isinstance(constellation, Constellation)
            and constellation.constellation_type != "custom"
        ):
            constellation_type = constellation.constellation_type
            num_bits_per_symbol, constellation = constellation.num_bits_per_symbol, None
        self._alphabet = Alphabet.from_arguments(
            constellation_type, num_bits_per_symbol, constellation, self.precision
        )
        self.constellation_type = constellation_type if constellation is None else None
        self.num_bits_per_symbol = self._alphabet.num_bits_per_symbol
        self.hard_out = check_choice("hard_out", hard_out, (False, True))
        self.dft_spread = check_choice("dft_spread", dft_spread, (False, True))
        self.num_iterations = check_integer("num_iterations", num_iterations, 1, 64)
        self.oversampling = check_integer("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        # Three layers may be sent from four amplifiers.
        layers, users = layout.grid["num_streams_per_tx"], layout.grid["num_tx"]
        precoder = np.kron(np.eye(users), np.eye(layers + (layers == 3), layers))
        self._precoder = self._add_constant("precoder", np.stack([precoder, 0 * precoder]))
        self._term_weights = self._add_constant("terms", np.zeros((2, len(precoder), len(TERMS))))
        # A graph would keep the points that a user's constellation had at the first call.
        is_live = hasattr(constellation, "points")
        self._llrs = self._detect if is_live else backend.as_graph(self._detect, 5)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The layer that ``get_config`` described."""
        detector = super().from_config(config)
        if config.get("format_version") == 1:
            # Keras hands the parts of a file to the attributes of the same names.
            detector._model = Version1(detector._layout, detector.oversampling, detector._learn)
        return detector

    def load_own_variables(self, store: Any) -> None:
        """Loads this layer's weights. Version 1 had only the first of them here."""
        if len(store.keys()) < len(self.weights):
            kept = {"training_record": "0", "offsets": "2"}
            values = [store[kept[w.name]] if w.name in kept else w.numpy() for w in self.weights]
            store = {str(index): value for index, value in enumerate(values)}
        super().load_own_variables(store)

    def call(
        self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor, *, prior: Tensor = None
    ) -> Tensor:
        for name, value in (("h_hat", h_hat), ("err_var", err_var)):
            if value is None:
                raise ValueError(f"{name} is None; give what the channel estimator returned.")
        return self._run(y, h_hat, err_var, no, prior)

    def compute_output_spec(self, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Real, with the LLRs of each stream along the last axis."""
        return keras.KerasTensor((*y.shape[:-4], *self._llr_shape()), self._rdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with snapshots of the grid and of a given constellation."""
        is_standard = self.constellation_type is not None
        return self._config(
            resource_grid=self._live.snapshot(),
            stream_management=self._cells.association.tolist(),
            constellation=None if is_standard else self._alphabet.get_config(),
        )

    def _references(self) -> dict[str, Any]:
        return super()._references() | {"resource_grid": self._live.source}

    def _build_loop(
        self, network: PriorNetwork | None, fitted_terms: np.ndarray | None, offsets: Tensor = None
    ) -> None:
        """With ``fitted_terms``, only those are fitted, and hard decisions cancel just that fit."""
        layout, is_qam = self._layout, self.constellation_type == "qam"
        points = Points(layout, layout.num_streams, self._alphabet, is_qam, offsets)
        is_fixed = fitted_terms is not None
        self._fitted_terms = np.ones(len(TERMS), bool) if fitted_terms is None else fitted_terms
        hardware = HardwareDenoiser(layout, self.oversampling, self._prior, not is_fixed)
        symbols, channel = (
            Symbols(layout, [points], self.dft_spread),
            ChannelDenoiser(layout, network),
        )
        self._loop = Loop(layout, symbols, hardware, channel, is_hard=is_fixed)
        self._acquisition = Acquisition(layout, network, is_qam and not self.dft_spread)

    def _start(self, slot: Slot) -> State:
        return self._acquisition(self._loop, slot, knows_noise=True)

    def _prior(self) -> Prior:
        weights = (
            ops.cast(weight, self._rdtype) for weight in (self._precoder, self._term_weights)
        )
        return Prior(*(Split(both[0], both[1]) for both in weights))

    def _llr_shape(self) -> tuple[int, int, int]:
        grid, count = self._layout.grid, self._layout.num_data * self.num_bits_per_symbol
        return grid["num_tx"], grid["num_streams_per_tx"], count

    def _prior_rows(self, prior: Tensor, y: Tensor) -> Tensor:
        prior, count = to_tensor("prior", prior, self.precision), self.num_bits_per_symbol
        shape, found = (*y.shape[:-4], *self._llr_shape()), tuple(prior.shape)
        by_symbol = (*shape[:-1], self._layout.num_data, count)
        if found == (count,):
            prior = ops.broadcast_to(prior, (*ops.shape(y)[:-4], *by_symbol[-4:]))
        elif not any(_fits(found, expected) for expected in (shape, by_symbol)):
            raise ValueError(
                f"prior has shape {found}; use LLRs shaped like the output, {shape}, or "
                f"{by_symbol}, or ({count},)."
            )
        return ops.reshape(prior, (-1, self._layout.num_streams, self._layout.num_data, count))

    # PyTorch would take many minutes to compile the loop, and cannot fuse its FFTs.
    @backend.untraced
    def _run(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor, prior: Tensor) -> Tensor:
        inputs = self._cells.rows(y, h_hat, err_var, no)
        self._warn_outside_training(no, h_hat, err_var)
        if 0 in tuple(y.shape[:-4]):
            return ops.zeros((*y.shape[:-4], *self._llr_shape()), self._rdtype)
        prior = None if prior is None else self._prior_rows(prior, y)
        size = -(-chunk_size(self._layout.shape, y.shape[-3]) // (2 * y.shape[-4]))
        detect, pilots = backend.recomputed(self._llrs), self._layout.pilots
        if (turns := self._live.turns()) is not None:
            pilots = pilots * turns.map(self._layout.without_nulls)
        llrs = backend.map_chunks(lambda *rows: detect(*rows, pilots), [*inputs, prior], size)
        llrs = from_rows(ops.reshape(llrs, (-1, *self._llr_shape())), y, 4)
        return ops.cast(llrs > 0, llrs.dtype) if self.hard_out else llrs

    def _detect(
        self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor, prior: Tensor, pilots: Split
    ) -> Tensor:
        """``[batch, streams, num_data_symbols, num_bits_per_symbol]``."""
        slot, on_grid = self._cells.slot(y, h_hat, err_var, no, pilots=pilots), None
        if prior is not None:
            by_bit = ops.transpose(backend.clip(prior, -MAX_PRIOR, MAX_PRIOR), (0, 3, 1, 2))
            on_grid = (self._cells.for_each(self._layout.to_grid(by_bit)),)

        def step(state: State, _: Tensor) -> State:
            return self._loop.step(slot, state, on_grid)

        state = backend.repeat(step, self._start(slot), ops.zeros((self.num_iterations,)))
        (llrs,) = self._loop.symbols.llrs(state.noisy, on_grid)
        llrs = self._cells.own(ops.transpose(self._layout.to_data(llrs), (0, 2, 3, 1)))
        return llrs if prior is None else llrs + prior

    def _fit(
        self, link: Link, snr_db: Any, num_symbols: int, batch_size: int | None, **options: Any
    ) -> tuple[Self, list[Seen], list[float]]:
        """A twin that is fitted to the link, what it saw there, and its loss in each round."""
        snr_range, twin = check_snr_range(snr_db, _MAX_SNR_DB), self._untrained_twin()
        calls = send_slots(link, self._cells, self._alphabet, snr_range, num_symbols, batch_size)
        seen, losses = observe(
            twin._loop, twin._start, twin._cells, self._alphabet, calls, **options
        )
        twin._learn(seen)
        twin._record_training(1.0, snr_at_receiver(calls, snr_range))
        return twin, seen, losses

    def _learn(self, seen: list[Seen]) -> None:
        values = fit_prior(self._loop.hardware, self._layout, seen, self._fitted_terms)
        for weight, value in zip((self._precoder, self._term_weights), values, strict=True):
            weight.assign(np.stack([value.real, value.imag]).astype(np.float32))


def _fits(shape: tuple[Any, ...], expected: tuple[Any, ...]) -> bool:
    pairs = zip(shape, expected, strict=False)
    return len(shape) == len(expected) and all(None in p or p[0] == p[1] for p in pairs)
