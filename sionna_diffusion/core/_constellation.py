"""One view of the ways a user can name a constellation."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
from sionna.phy.mapping import Constellation, pam, qam

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_data, check_integer
from sionna_diffusion.core._tensors import (
    REAL_DTYPES,
    abs2,
    as_complex,
    log_probabilities,
    to_numpy,
    to_tensor,
)
from sionna_diffusion.core._types import Tensor

MAX_BITS_PER_SYMBOL = 12


def standard_points(constellation_type: Any, num_bits_per_symbol: Any) -> np.ndarray:
    """Sionna's unit-power QAM or PAM points, in double precision."""
    check_choice("constellation_type", constellation_type, ("qam", "pam"))
    count = check_integer("num_bits_per_symbol", num_bits_per_symbol, 1, MAX_BITS_PER_SYMBOL)
    if constellation_type == "qam" and count % 2:
        raise ValueError(f"num_bits_per_symbol is {count}; QAM needs an even number.")
    build = qam if constellation_type == "qam" else pam
    return to_numpy(build(count, precision="double")).astype(np.complex128)


def bit_labels(num_bits_per_symbol: int) -> np.ndarray:
    """``[num_points, num_bits_per_symbol]``: the bits of each point, in Sionna's order."""
    shifts = np.arange(num_bits_per_symbol - 1, -1, -1)
    return (np.arange(2**num_bits_per_symbol)[:, None] >> shifts) & 1


def nearest_points(points: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of the point nearest to each ``x``, and its distance."""
    tree = KDTree(np.stack([points.real, points.imag], -1))
    distances, indices = tree.query(np.stack([x.real, x.imag], -1))
    return np.asarray(indices, np.int32), distances


class Alphabet:
    """Points and their probabilities, from a constellation or an array of points.

    A constellation is read anew at each call, so that a trainable one stays in step with its
    mapper. This is no layer, which keeps the user's object out of ours when it is saved.
    """

    def __init__(self, source: Any, precision: str = "double") -> None:
        self._precision = precision
        self.live = self._probabilities = None
        if isinstance(source, dict):
            if "probabilities" in source:
                self._probabilities = to_tensor("probabilities", source["probabilities"], precision)
            source = np.array(source["points"]) @ [1, 1j]
        elif isinstance(source, Constellation) and source.constellation_type != "custom":
            source = standard_points(source.constellation_type, source.num_bits_per_symbol)
        elif hasattr(source, "points"):
            self.live = source
            source = self.points()
        points = check_data("constellation", source)
        if points.ndim != 1 or not 2 <= len(points) <= 2**MAX_BITS_PER_SYMBOL:
            raise ValueError(
                f"constellation has shape {points.shape}; use a Sionna Constellation or a 1-D "
                f"array of 2 to {2**MAX_BITS_PER_SYMBOL} points."
            )
        if not points.any():
            raise ValueError("All points of the constellation are 0; it needs some power.")
        self.num_points = len(points)
        self._points = as_complex(to_tensor("constellation", points, precision))

    @classmethod
    def from_arguments(
        cls, constellation_type: Any, num_bits_per_symbol: Any, constellation: Any, precision: str
    ) -> "Alphabet":
        """The alphabet that the three arguments of Sionna's mappers describe."""
        if constellation is None:
            return cls(standard_points(constellation_type, num_bits_per_symbol), precision)
        check_choice("constellation_type", constellation_type, ("qam", "pam", "custom", None))
        alphabet = cls(constellation, precision)
        if num_bits_per_symbol not in (None, alphabet.num_bits_per_symbol):
            raise ValueError(
                f"num_bits_per_symbol is {num_bits_per_symbol!r}, but the constellation has "
                f"{alphabet.num_bits_per_symbol}. Leave num_bits_per_symbol out."
            )
        return alphabet

    @property
    def num_bits_per_symbol(self) -> int:
        """The length of a label."""
        if self.num_points & (self.num_points - 1):
            raise ValueError(
                f"The constellation has {self.num_points} points; bit labels need a power of 2."
            )
        return self.num_points.bit_length() - 1

    def points(self) -> Tensor:
        """``[num_points]``, complex."""
        if self.live is None:
            return self._points
        # Calling Sionna's constellation centres and normalises it, as its Mapper does.
        points = self.live() if isinstance(self.live, Constellation) else self.live.points
        return as_complex(to_tensor("constellation", points, self._precision))

    def probabilities(self) -> Tensor:
        """``[num_points]``, real."""
        probabilities = getattr(self.live, "probabilities", self._probabilities)
        if probabilities is None:
            return ops.ones((self.num_points,), REAL_DTYPES[self._precision]) / self.num_points
        return to_tensor("probabilities", probabilities, self._precision)

    def log_prior(self) -> Tensor:
        """``[num_points]``, the logarithm of the probabilities."""
        return log_probabilities(self.probabilities())

    def power(self) -> Tensor:
        """The mean power under the probabilities."""
        return ops.sum(self.probabilities() * abs2(self.points()))

    def to_numpy(self) -> tuple[np.ndarray, np.ndarray]:
        """The current points and probabilities, in double precision."""
        probabilities = to_numpy(self.probabilities()).astype(np.float64)
        return to_numpy(self.points()).astype(np.complex128), probabilities / probabilities.sum()

    def get_config(self) -> dict[str, Any]:
        """A snapshot that the constructor accepts."""
        points, probabilities = self.to_numpy()
        pairs = np.stack([points.real, points.imag], -1)
        return {"points": pairs.tolist(), "probabilities": probabilities.tolist()}
