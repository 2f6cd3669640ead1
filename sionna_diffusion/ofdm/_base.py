"""What the detectors on a resource grid share: their arguments, their call and their data."""

from typing import Any, Self

import keras
import numpy as np
from keras import ops
from sionna.phy.mapping import Constellation

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_choice, check_integer, check_snr_range
from sionna_diffusion.core._constellation import Alphabet
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import from_rows, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._front_end import Equalized, check_inputs
from sionna_diffusion.ofdm._grid import MAX_OVERSAMPLING, Grid
from sionna_diffusion.ofdm._identification import Identification
from sionna_diffusion.ofdm._link_model import LinkModel
from sionna_diffusion.ofdm._slots import Link, Slots, send_slots, snr_at_receiver
from sionna_diffusion.ofdm._symbols import Symbols

NUM_SYMBOLS = 2**20
#: Samples of the time signal at a time: this bounds memory and keeps the work in cache.
_CHUNK_SIZE = 2**16


class GridDetector(LearnedBlock):
    """A replacement for Sionna's ``LinearDetector`` that has learned a link.

    A subclass turns the equalizer's output into LLRs in `_detect`.
    """

    _UNTRAINED = "it starts as Sionna's LMMSE detector with APP demapping. Call fit_link."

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
        self._grid = Grid(resource_grid, stream_management, self.precision)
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
        self._model = LinkModel(self._grid, oversampling)
        self._symbols = self._make_symbols()
        # A graph would keep the points that a user's constellation had at the first call.
        is_live = hasattr(constellation, "points")
        self._llrs = self._detect_in_chunks if is_live else backend.as_graph(self._detect_in_chunks)
        self._equalize_batch = backend.as_graph(self._equalize, 4)

    @classmethod
    def from_pretrained(cls, name: str, **options: Any) -> Self:
        """Loads the shipped model ``name``.

        If you pass a ``resource_grid``, it must be the one that the model was trained on.
        """
        resource_grid = options.pop("resource_grid", None)
        detector = super().from_pretrained(name, **options)
        if resource_grid is not None:
            detector._grid.check_same(resource_grid)
        return detector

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
            resource_grid=self._grid.snapshot,
            stream_management=self._grid.association.tolist(),
            constellation=None if is_standard else self._alphabet.get_config(),
        )

    def _detect(self, slots: Equalized, prior: Tensor) -> Tensor:
        """``[batch, num_streams, num_data_symbols, num_bits_per_symbol]``."""
        raise NotImplementedError

    def _make_symbols(self, offsets: Tensor = None) -> Symbols:
        is_qam = self.constellation_type == "qam"
        return Symbols(self._grid, self._alphabet, is_qam, self.dft_spread, offsets)

    def _llr_shape(self) -> tuple[int, int, int]:
        grid = self._grid
        return grid.num_tx, grid.streams_per_tx, grid.num_data * self.num_bits_per_symbol

    def _prior_rows(self, prior: Tensor, y: Tensor) -> Tensor:
        prior, count = to_tensor("prior", prior, self.precision), self.num_bits_per_symbol
        shape, found = (*y.shape[:-4], *self._llr_shape()), tuple(prior.shape)
        by_symbol = (*shape[:-1], self._grid.num_data, count)
        if found == (count,):
            prior = ops.broadcast_to(prior, (*ops.shape(y)[:-4], *by_symbol[-4:]))
        elif not any(_fits(found, expected) for expected in (shape, by_symbol)):
            raise ValueError(
                f"prior has shape {found}; use LLRs shaped like the output, {shape}, or "
                f"{by_symbol}, or ({count},)."
            )
        return ops.reshape(prior, (-1, self._grid.num_streams, self._grid.num_data, count))

    # PyTorch would take many minutes to compile the chain, and cannot fuse its FFTs.
    @backend.untraced
    def _run(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor, prior: Tensor) -> Tensor:
        check_inputs(self._grid, y, h_hat, err_var)
        self._warn_outside_training(no, h_hat, err_var)
        if 0 in tuple(y.shape[:-4]):  # Sionna's equalizer takes no empty batch.
            return ops.zeros((*y.shape[:-4], *self._llr_shape()), self._rdtype)
        equalize = self._equalize_batch if len(y.shape) > 4 else self._equalize
        rows = equalize(y, h_hat, err_var, no)
        if prior is not None:
            rows = ops.concatenate([rows, self._prior_rows(prior, y)], -1)
        llrs = from_rows(ops.reshape(self._llrs(rows), (-1, *self._llr_shape())), y, 4)
        return ops.cast(llrs > 0, llrs.dtype) if self.hard_out else llrs

    def _equalize(self, *inputs: Tensor) -> Tensor:
        return self._model.front_end.equalize(*inputs).packed()

    def _detect_in_chunks(self, rows: Tensor) -> Tensor:
        def detect(chunk: Tensor) -> Tensor:
            prior = chunk[..., 4:] if chunk.shape[-1] > 4 else None
            return self._detect(Equalized.unpack(chunk), prior)

        size = max(_CHUNK_SIZE // (self._grid.is_data.size * self.oversampling), 1)
        return backend.map_chunks(backend.recomputed(detect), [rows], size)

    def _observe(
        self, link: Link, snr_db: Any, num_symbols: int, batch_size: int | None
    ) -> tuple[Self, list[Slots], Identification]:
        """A fresh twin to train, the link's calls, and the fit of the twin's model to them."""
        snr_range = check_snr_range(snr_db)
        calls = send_slots(link, self._grid, self._alphabet, snr_range, num_symbols, batch_size)
        twin, points = self._untrained_twin(), self._alphabet.to_numpy()[0]
        twin._record_training(1.0, snr_at_receiver(calls, snr_range))
        sent: list[np.ndarray] = [
            twin._symbols.on_grid(Split.constant(points[call.indices], "float32")).numpy()
            for call in calls
        ]
        return twin, calls, Identification(twin._model, calls, sent)


def _fits(shape: tuple[Any, ...], expected: tuple[Any, ...]) -> bool:
    pairs = zip(shape, expected, strict=False)
    return len(shape) == len(expected) and all(None in p or p[0] == p[1] for p in pairs)
