"""Training data of the equalizer: clean blocks, and its default objective on them."""

from typing import Any

import numpy as np

from sionna_diffusion.core._checks import check_choice, check_data, check_integer
from sionna_diffusion.diffusion import Objective

_MIN_BLOCKS = 20
_BLOCKS_FROM_CALLABLE = 2**15
_SYMBOLS_FROM_CALLABLE = 2**25
_MAX_VALIDATION = 256
_LOSSES = {
    "mse": ("signal", "relative"),
    "coloured": ("noise", "coloured"),  # (22)
    "noise": ("noise", "uniform"),  # (25)
}


def block_objective(
    schedule: np.ndarray, snr_db: tuple[float, float], fading_share: float, weighting: str
) -> Objective:
    """Uniform over the steps of ``schedule`` that lie in ``snr_db``, and between them too."""
    levels, steps = np.append(0, schedule), np.arange(len(schedule) + 1)
    first, last = np.interp(10 ** (-np.array(snr_db[::-1]) / 20), levels, steps)
    return Objective(
        lambda rng, count: np.interp(rng.uniform(first, last, count), steps, levels),
        *_LOSSES[check_choice("weighting", weighting, _LOSSES)],
        fading_share=fading_share,
    )


class BlockData:
    """Blocks as pairs of unit variance, of which a few are held out, and noisy batches of them."""

    def __init__(self, blocks: Any, num_symbols: int, objective: Objective) -> None:
        if callable(blocks):
            blocks = blocks(min(_BLOCKS_FROM_CALLABLE, _SYMBOLS_FROM_CALLABLE // num_symbols))
        blocks = check_data("blocks", blocks)
        if blocks.shape[-1:] != (num_symbols,):
            raise ValueError(f"blocks has shape {blocks.shape}; use [..., {num_symbols}].")
        blocks = blocks.reshape(-1, num_symbols)
        check_integer("The number of blocks", len(blocks), _MIN_BLOCKS)
        self.power = float(np.mean(np.abs(blocks) ** 2, dtype=np.float64))
        if not self.power:
            raise ValueError("blocks holds only zeros; give the source's clean symbols.")
        pairs = np.stack([blocks.real, blocks.imag], -1) / (self.power / 2) ** 0.5
        is_held_out = np.arange(len(pairs)) % max(10, len(pairs) // _MAX_VALIDATION) == 0
        pairs = pairs.astype(np.float32, copy=False)
        self.training, self._held_out = pairs[~is_held_out], pairs[is_held_out]
        self._objective = objective

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        """Clean and noisy pairs, each symbol's noise variance, and the weights in the loss."""
        return self._noisy(rng, self.training[rng.integers(len(self.training), size=count)])

    def validation(self) -> tuple[np.ndarray, ...]:
        """The same for the held-out blocks."""
        picks = np.arange(max(len(self._held_out), _MAX_VALIDATION)) % len(self._held_out)
        return self._noisy(np.random.default_rng(0), self._held_out[picks])

    def _noisy(self, rng: np.random.Generator, clean: np.ndarray) -> tuple[np.ndarray, ...]:
        """(17) of the paper, divided by the weight of its signal."""
        clean, noisy, sigma, weights = self._objective.draw(rng, clean.astype(np.float64))
        return clean, noisy, sigma**2 + 0 * clean[..., :1], weights
