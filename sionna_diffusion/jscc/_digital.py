"""The separate-coding baseline: an image codec, Sionna's 5G LDPC code and QAM."""

import math
from typing import Any

import numpy as np
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_number, check_positive
from sionna_diffusion.core._fading import check_gains, named_outputs, zero_forced
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._tensors import align, to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._compression import check_codec, compress
from sionna_diffusion.jscc._modem import DB_PER_DECADE, MAX_BLOCK_SYMBOLS, Mode, Modem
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
_MIN_SYMBOLS = 32
_NUM_TRIALS = 200
#: Shannon's limit is missed by more than this at these block lengths.
_LEAST_GAP_DB = 1.2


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
    design_snr_db : float, optional
        Take the rate for this Es/N0, whatever ``no`` is.

    Input
    -----
    images : [..., height, width, 3], floats from 0 to 1, or uint8
    no : float

    Output
    ------
    received : [..., height, width, 3], an array from 0 to 1
    """

    def __init__(
        self,
        codec: str = "avif",
        bandwidth_ratio: float = 1 / 12,
        channel: Any = None,
        *,
        design_snr_db: float | None = None,
    ) -> None:
        self.codec = check_codec(codec)
        self.bandwidth_ratio = check_positive("bandwidth_ratio", bandwidth_ratio)
        self.design_snr_db = design_snr_db and check_number(
            "design_snr_db", design_snr_db, -100, 100
        )
        self._channel = AWGN(precision="single") if channel is None else channel
        self._modes: dict[tuple[int, float], Mode | None] = {}
        self._modems: dict[Mode, Modem] = {}

    def __call__(self, images: Any, no: float) -> np.ndarray:
        pixels = np.rint(255 * to_numpy(as_images("images", images, "single")).clip(0, 1))
        batch = pixels.astype(np.uint8).reshape(-1, *pixels.shape[-3:])
        received, no = np.full(batch.shape, 0.5, np.float32), check_number("no", float(no), 0)
        _, height, width, _ = batch.shape
        told = no if self.design_snr_db is None else 10 ** (-self.design_snr_db / 10)
        mode = self.mode(height, width, told)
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
            # Several antennas raise the SNR.
            ones = to_tensor("x", np.ones((_NUM_TRIALS // 10, 1, num_symbols), complex), "single")
            snr = np.mean(1 / to_numpy(self._equalized(ones, no)[1]))
            reach = math.log2(1 + 10 ** (-_LEAST_GAP_DB / 10) * snr)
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
        count = math.ceil(total / MAX_BLOCK_SYMBOLS)
        return count, total // count

    def _holds(self, mode: Mode, num_blocks: int, no: float) -> bool:
        """Tries the blocks in groups as an image's, which a channel may interleave."""
        errors, no = 0, no * num_blocks ** (DB_PER_DECADE / 10)
        group = min(num_blocks, _NUM_TRIALS // 2)
        first = math.ceil(_NUM_TRIALS / 10 / group)
        for count in (first, _NUM_TRIALS // group - first):
            bits = to_numpy(BinarySource()([count, group, mode.k]))
            errors += self._errors(mode, bits, no).sum()
            if errors > _NUM_TRIALS // 100:
                return False
        return True

    def _errors(self, mode: Mode, bits: np.ndarray, no: float) -> np.ndarray:
        """Which of the blocks ``[batch, blocks, k]`` arrive wrong."""
        if mode not in self._modems:
            self._modems[mode] = Modem(mode)
        modem, pieces = (
            self._modems[mode],
            np.array_split(bits, min(math.ceil(bits.size / 2**19), len(bits))),
        )
        with backend.no_gradients():
            decoded = [
                modem.demodulate(*self._equalized(modem.modulate(piece), no)) for piece in pieces
            ]
        return np.any(np.concatenate(decoded) != bits, axis=-1)

    def _equalized(self, x: Tensor, no: float) -> tuple[Tensor, Tensor]:
        """``x`` behind the channel and its gains, and each symbol's noise variance."""
        variance = to_tensor("no", np.full((x.shape[0], 1, 1), no), "single")
        outputs = {"no": variance} | named_outputs(self._channel(x, variance))
        if outputs.get("h") is not None:
            h = align("h", to_tensor("h", outputs["h"], "single"), x)
            check_gains(*map(to_numpy, (x, outputs["y"], h)))
        return zero_forced("single", **outputs)
