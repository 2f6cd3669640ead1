"""The coded link's codec, as a link sees it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._classes import Classes
from sionna_diffusion.jscc._adaptive._codec import AdaptiveCodec
from sionna_diffusion.jscc._adaptive._restorer import Restorer
from sionna_diffusion.jscc._adaptive._transform import NUM_COEFFICIENTS, TILE, Transform
from sionna_diffusion.jscc._adaptive._windows import in_windows
from sionna_diffusion.jscc._coded._context import ContextNetwork
from sionna_diffusion.jscc._coded._design import design_for
from sionna_diffusion.jscc._coded._picture import Estimate, PictureCoder
from sionna_diffusion.jscc._coded._slices import SliceCoder
from sionna_diffusion.jscc._despreading import Despreader
from sionna_diffusion.jscc._hearing import Hearing
from sionna_diffusion.jscc._pictures import count_tiles, in_whole_tiles
from sionna_diffusion.jscc._spreading import Spreading

_NUM_ROUNDS = 2
_KEPT_SIZES = 16


class _Plan(NamedTuple):
    hearing: Hearing
    coder: PictureCoder


class CodedCodec(AdaptiveCodec):
    """Sends digits under the LDPC code, and their remainders as analog values, in NumPy."""

    def __init__(self, *arguments: Any, design_snr_db: float) -> None:
        super().__init__(*arguments)
        #: How a picture of so many tiles arrives at the design SNR. A link puts in its channel's.
        self.hear: Callable[[int], Hearing] = lambda _: Hearing(design_snr_db)
        self._plans: dict[int, _Plan] = {}

    def add_encoder(self, owner: keras.Layer) -> None:
        self._add_shared(owner, Weights(owner))

    def add_decoder(self, owner: keras.Layer) -> None:
        self._add_shared(owner, Weights(owner, trainable=False))  # The encoder's are copied here.
        sizes = self.num_channels, self.num_blocks
        self.restorer = Restorer(Weights(owner), *sizes, self.classes, self._transform)

    def _add_shared(self, owner: keras.Layer, weights: Weights) -> None:
        self._dtype = dtype = owner._rdtype
        self.classes, self.context = Classes(owner, dtype), ContextNetwork(weights)
        self._transform, self._spreading = Transform(dtype), Spreading(dtype)

    def slice_coder(self, step: float) -> SliceCoder:
        """With the weights as they are now."""
        levels = to_numpy(self.classes.levels()).astype(np.uint8)
        return SliceCoder(levels, self.context.arrays(), step)

    @backend.untraced
    def encode(self, images: Tensor) -> Tensor:
        images = in_whole_tiles(images, TILE)
        grid = images.shape[1] // TILE, images.shape[2] // TILE
        coder = self._plan(math.prod(grid)).coder
        slices = self.slice_coder(coder.design.digits.step)
        frames = np.zeros((images.shape[0], math.prod(grid), self.symbols_per_tile, 2), self._dtype)
        with backend.no_gradients():
            for index, frame in enumerate(frames):
                x = in_windows(
                    self._transform.analyse_rgb, [images[index : index + 1]], grid, 1, "Encoding"
                )
                frame.flat = coder.write(to_numpy(x).reshape(-1, NUM_COEFFICIENTS), slices)
        pairs = self._spreading.spread(Split.from_pairs(ops.convert_to_tensor(frames))).pairs()
        return ops.reshape(pairs, (-1, self.symbols_per_tile, 2))

    @backend.untraced
    def decode(self, pairs: Tensor, error: Tensor, size: Sequence[int], use_gains: bool) -> Tensor:
        height, width = size
        grid = count_tiles(height, width, TILE)
        plan, shape = self._plan(math.prod(grid)), (-1, math.prod(grid), self.symbols_per_tile)
        packets, error = (
            Split.from_pairs(ops.reshape(pairs, (*shape, 2))),
            ops.reshape(error, shape),
        )
        images = [ops.zeros((0, height, width, 3), self._dtype)]
        with backend.no_gradients():
            for own in (slice(index, index + 1) for index in range(packets.shape[0])):
                is_faded = use_gains and bool(ops.max(error[own]) > ops.min(error[own]))
                arrived = Despreader(self._spreading, packets[own], error[own])
                found, no = self._estimate(arrived, plan, _NUM_ROUNDS * is_faded)
                images.append(self._restored(found, no, grid)[:, :height, :width])
        return ops.clip(ops.concatenate(images), 0, 1)

    def _plan(self, num_tiles: int) -> _Plan:
        if not backend.is_eager():
            raise ValueError(
                "A link with design_snr_db codes in Python, and how many blocks it sends depends "
                "on the picture. Call it outside tf.function."
            )
        if num_tiles not in self._plans:
            hearing = self.hear(num_tiles)
            design = design_for(num_tiles * self.symbols_per_tile, hearing.snr_db)
            self._plans = dict(list(self._plans.items())[-_KEPT_SIZES:])
            self._plans[num_tiles] = _Plan(hearing, PictureCoder(design, num_tiles))
        return self._plans[num_tiles]

    def _estimate(self, state: Despreader, plan: _Plan, num_rounds: int) -> tuple[Estimate, float]:
        """The picture's coefficients, and the noise in which its analog values arrived."""
        (_, gain, distortion), coder = plan

        def heard() -> tuple[np.ndarray, float]:
            y, no = to_numpy(state.y.pairs()).ravel(), to_numpy(state.no).item()
            return np.nan_to_num(y / gain, posinf=0, neginf=0), np.fmin(
                (no + distortion) / gain**2, 1e6
            )

        y, no = heard()
        arrived = coder.read(y, no, self.slice_coder(coder.design.digits.step))
        if arrived is not None and num_rounds:
            # What is known of the symbols is taken off, so that faded ones leak less into others.
            means, variances = coder.prior(arrived)
            for _ in range(num_rounds):
                removed = no / (2 * variances + no)
                change = np.reshape(gain * removed * (means - y), (*state.y.shape, 2))
                pairs = ops.convert_to_tensor(change.astype(self._dtype))
                state.improve(Split.from_pairs(pairs), min(removed.mean().item(), 0.999))
                y, no = heard()
        return coder.estimate(arrived, y, no), no

    def _restored(self, found: Estimate, no: float, grid: tuple[int, int]) -> Tensor:
        scale, variance = (
            ops.full((1, 1, 1, 1), float(x), self._dtype) for x in (found.scale, min(no / 2, 5))
        )

        def restored(x: Tensor, levels: Tensor) -> Tensor:
            return self.restorer(
                ops.cast(x, self._dtype), ops.cast(levels, "int32"), scale, variance
            )

        arrays = [ops.convert_to_tensor(x.reshape(1, *grid, -1)) for x in found[:2]]
        return in_windows(restored, arrays, grid, self.restorer.margin, "Decoding")

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ValueError(
            "A link with design_snr_db sends code blocks, through which no gradient passes. Only "
            "fit_images trains it."
        )

    encode_examples = decode_examples = start_training = adjuster = _refuse
