"""The separate-coding baseline: an image codec, Sionna's 5G LDPC code and QAM."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.channel import AWGN
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_number, check_positive
from sionna_diffusion.core._fading import check_gains, named_outputs, zero_forced
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._tensors import align, to_numpy, to_tensor
from sionna_diffusion.fec._decoder import LayeredDecoder
from sionna_diffusion.jscc._compression import check_codec, compress
from sionna_diffusion.jscc._pictures import as_images

#: Bits a symbol and code rate, by ascending information rate.
_LADDER = [
    (bits, rate / bits)
    for bits, rates in {
        2: (0.42, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.15, 1.3),
        4: (1.45, 1.6, 1.8, 2.0, 2.2, 2.4, 2.6, 2.8),
        6: (3.0, 3.25, 3.5, 3.75, 4.0, 4.25, 4.5),
        8: (4.75, 5.0, 5.3, 5.6, 5.9, 6.2, 6.5, 6.8, 7.1),
    }.items()
    for rate in rates
]
_MAX_BLOCK_SYMBOLS = 1024
_MIN_SYMBOLS = 32
_NUM_TRIALS = 200
#: About what a tenth of the block errors costs, which ten times the blocks need.
_DB_PER_DECADE = 0.25
#: Shannon's limit is missed by more than this at these block lengths.
_LEAST_GAP_DB = 1.2


class Mode(NamedTuple):
    """A modulation and code: ``k`` information bits in each block of ``num_symbols``."""

    num_bits_per_symbol: int
    k: int
    num_symbols: int


@isolated_class
class DigitalImageLink:
    """Compresses an image to fit the channel uses of an `ImageLink`, and sends it coded.

    It is given every advantage: headers and checksums cost nothing, and for each ``no`` it takes
    the highest rate at which about 1% of the images, or fewer, are lost. A lost image, or one
    that cannot be made small enough, arrives grey. It runs in NumPy, and is no layer.

    Parameters
    ----------
    codec : "avif", "hevc", "webp" or "jpeg2000"
        "hevc" is the codec inside BPG, at full colour resolution. It needs ``pillow-heif``.
    bandwidth_ratio : float
    channel : callable ``(x, no)``, optional
        As for `ImageLink`. The default is AWGN.

    Input
    -----
    images : [..., height, width, 3], floats from 0 to 1, or uint8
    no : float

    Output
    ------
    received : [..., height, width, 3], an array from 0 to 1
    """

    def __init__(
        self, codec: str = "avif", bandwidth_ratio: float = 1 / 12, channel: Any = None
    ) -> None:
        self.codec = check_codec(codec)
        self.bandwidth_ratio = check_positive("bandwidth_ratio", bandwidth_ratio)
        self._channel = AWGN(precision="single") if channel is None else channel
        self._modes: dict[tuple[int, float], Mode | None] = {}
        self._links: dict[Mode, Callable[[Any, float], np.ndarray]] = {}

    def __call__(self, images: Any, no: float) -> np.ndarray:
        pixels = np.rint(255 * to_numpy(as_images("images", images, "single")).clip(0, 1))
        batch = pixels.astype(np.uint8).reshape(-1, *pixels.shape[-3:])
        received, no = np.full(batch.shape, 0.5, np.float32), check_number("no", float(no), 0)
        _, height, width, _ = batch.shape
        mode = self.mode(height, width, no)
        if mode is None or not len(batch):
            return received.reshape(pixels.shape)
        num_blocks = self._blocks(height, width)[0]
        results = [compress(image, self.codec, num_blocks * mode.k // 8) for image in batch]
        payloads = (np.frombuffer(result[0] if result else b"\0", np.uint8) for result in results)
        bits = np.stack([np.resize(np.unpackbits(p), (num_blocks, mode.k)) for p in payloads])
        arrived = np.count_nonzero(self._errors(mode, bits, no), axis=1) == 0
        for index, result in enumerate(results):
            if result and arrived[index]:
                received[index] = result[1] / 255
        return received.reshape(pixels.shape)

    def mode(self, height: int, width: int, no: float) -> Mode | None:
        """The modulation and code for such images, found by simulation; None if all fail."""
        num_blocks, num_symbols = self._blocks(height, width)
        key = num_blocks * num_symbols, no
        if key not in self._modes:
            reach = math.log2(1 + 10 ** (-_LEAST_GAP_DB / 10) / max(no, 1e-12))
            modes = [
                Mode(bits, round(rate * bits * num_symbols), num_symbols)
                for bits, rate in reversed(_LADDER)
                if bits * rate < reach
            ]
            self._modes[key] = next((m for m in modes if self._holds(m, num_blocks, no)), None)
        return self._modes[key]

    def _blocks(self, height: int, width: int) -> tuple[int, int]:
        """The number of code blocks in an image, and the symbols of each."""
        total = round(3 * height * width * self.bandwidth_ratio)
        if total < _MIN_SYMBOLS:
            raise ValueError(
                f"A {height} by {width} image has {total} symbols; the code needs {_MIN_SYMBOLS}."
            )
        count = math.ceil(total / _MAX_BLOCK_SYMBOLS)
        return count, total // count

    def _holds(self, mode: Mode, num_blocks: int, no: float) -> bool:
        errors, no = 0, no * num_blocks ** (_DB_PER_DECADE / 10)
        for count in (20, _NUM_TRIALS - 20):
            errors += self._errors(mode, to_numpy(BinarySource()([count, 1, mode.k])), no).sum()
            if errors > _NUM_TRIALS // 100:
                return False
        return True

    def _errors(self, mode: Mode, bits: np.ndarray, no: float) -> np.ndarray:
        """Which of the blocks ``[batch, blocks, k]`` arrive wrong."""
        if mode not in self._links:
            self._links[mode] = self._coded_link(mode)
        with backend.no_gradients():
            pieces = np.array_split(bits, math.ceil(bits.size / 2**19)) if len(bits) > 1 else [bits]
            decoded = [self._links[mode](piece, no) for piece in pieces if len(piece)]
        return np.any(np.concatenate(decoded) != bits, axis=-1)

    def _coded_link(self, mode: Mode) -> Callable[[Any, float], np.ndarray]:
        size, single = mode.num_bits_per_symbol, {"precision": "single"}
        encoder = LDPC5GEncoder(mode.k, size * mode.num_symbols, size, **single)
        decoder = LayeredDecoder(encoder, precision="single")
        mapper, demapper = Mapper("qam", size, **single), Demapper("app", "qam", size, **single)

        def link(bits: np.ndarray, no: float) -> np.ndarray:
            x = mapper(encoder(to_tensor("bits", bits, "single")))
            variance = to_tensor("no", np.full((len(bits), 1, 1), no), "single")
            outputs = {"no": variance} | named_outputs(self._channel(x, variance))
            if outputs.get("h") is not None:
                h = align("h", to_tensor("h", outputs["h"], "single"), x)
                check_gains(*map(to_numpy, (x, outputs["y"], h)))
            return to_numpy(decoder(demapper(*zero_forced("single", **outputs))))

        return link
