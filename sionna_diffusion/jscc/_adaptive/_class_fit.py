"""Learns the classes from pictures, by Lloyd's algorithm on what a tile costs to send."""

import numpy as np
from scipy.sparse import csr_array

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._tensors import flatten_batch, to_numpy
from sionna_diffusion.jscc._adaptive._classes import NUM_CLASSES, scale_of
from sionna_diffusion.jscc._adaptive._levels import RULE, level_of
from sionna_diffusion.jscc._adaptive._sender import Sender
from sionna_diffusion.jscc._adaptive._transform import NUM_COEFFICIENTS, NUM_MEANS

_NUM_ROUNDS = 20
_PICTURES_AT_A_TIME = 64
#: The spread, in octaves, of a factor on each tile that stands for other bandwidth ratios.
_SPREAD = 0.5


def fit_classes(sender: Sender, images: np.ndarray, verbose: bool) -> np.ndarray:
    """The table of levels for ``images`` ``[count, pieces, height, width, 3]``."""
    rng, table, pieces = np.random.default_rng(0), sender.classes.levels(), []
    for start in range(0, len(images), _PICTURES_AT_A_TIME):
        batch = ops.convert_to_tensor(images[start : start + _PICTURES_AT_A_TIME], sender._dtype)
        with backend.no_gradients():
            scale = to_numpy(scale_of(sender.classify(batch, table).scale, sender._dtype))
            coefficients = to_numpy(sender._transform.analyse_rgb(flatten_batch(batch, 3)))
        scaled = scale * coefficients.reshape(len(scale), -1, NUM_COEFFICIENTS)[..., NUM_MEANS:]
        scaled = scaled * 2 ** (_SPREAD * rng.standard_normal((*scaled.shape[:2], 1), np.float32))
        pieces.append(np.square(scaled, dtype=np.float32).reshape(-1, scaled.shape[-1]))
    energies = np.concatenate(pieces)

    # The start puts tiles of the same busyness together.
    ranks = np.argsort(np.argsort(np.sqrt(energies).sum(1)))
    classes = ranks * NUM_CLASSES // len(energies)
    levels = np.array(to_numpy(table))
    for _ in progress_bar(range(_NUM_ROUNDS), desc="Classes", unit="round", verbose=verbose):
        indices = classes, np.arange(len(classes))
        members = csr_array((np.ones_like(energies[:, 0]), indices), (NUM_CLASSES, len(classes)))
        counts = members.sum(1)
        used = np.flatnonzero(counts[1:]) + 1
        levels[used] = level_of((members @ energies)[used] / counts[used, None])
        slopes = (RULE.cost_slope[levels] - 1).astype(np.float32)
        classes = np.argmin(energies @ slopes.T + RULE.cost_offset[levels].sum(1), 1)
    return levels[1:].astype(np.float32)
