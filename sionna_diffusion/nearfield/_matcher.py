"""Finds the next path: the place and delay on a grid that best match a residual."""

import numpy as np
from scipy import fft

from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._dictionary import grid, sensed_atoms
from sionna_diffusion.nearfield._path_model import Fit
from sionna_diffusion.nearfield._proposals import MIN_ANTENNAS, Proposal

_DELAY_OVERSAMPLING = 4
_NUM_CANDIDATE_DELAYS = 16


class Matcher:
    """For measurements ``y = sensing @ h + white noise``, with the antennas `Array.in_order`."""

    def __init__(self, array: Array, sensing: np.ndarray, min_distance: float | None) -> None:
        self.array, self.sensing = array.in_order(), sensing[:, np.argsort(array.ranks)]
        self._places = grid(array, True, None, min_distance)
        atoms = sensed_atoms(self.sensing, self.array.atoms, self._places, np.complex64)[0]
        self._adjoint_atoms, self.num_atoms = np.conj(atoms, out=atoms).T, atoms.shape[1]
        self._far = self._places[:, self._places[-1] == 0]
        self._adjoint_waves = self.array.atoms(self._far).astype(np.complex64).conj().T

    def strongest(self, residual: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
        """The values that best match ``residual``, as a column."""
        return _best_match(self._adjoint_atoms, self._places, _by_delay(residual, subcarriers))[1]

    def strongest_on_stretch(self, fit: Fit) -> Proposal:
        """``fit`` and the best plane wave at an end of the array, or where another path is cut.

        An atom of the whole array catches only as much of such a path as the share that it reaches.
        """
        count, gains = self.array.num_ant, np.sum(np.abs(self.sensing) ** 2, 0)
        sizes = [count >> shift for shift in range(2, 6) if count >> shift >= MIN_ANTENNAS]
        spans = {span for size in sizes for span in ((0, size), (count - size, count))}
        by_delay = _by_delay(self.sensing.conj().T @ fit.residual, fit.model.subcarriers)
        best = 0.0, fit.values, fit.spans
        for span in sorted((spans | set(map(tuple, fit.spans.T.tolist()))) - {(0, count)}):
            part = slice(*span)
            match, new = _best_match(self._adjoint_waves[:, part], self._far, by_delay[part])
            energy = gains[part].sum() * fit.residual.shape[1] / count
            if match > best[0] * energy:
                best = match / energy, np.c_[fit.values, new], np.c_[fit.spans, span]
        return best


def _by_delay(rows: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """Their correlations with delays that fill one OFDM symbol evenly."""
    size = _DELAY_OVERSAMPLING * (int(np.ptp(subcarriers)) + 1)
    spread = np.zeros((len(rows), size), np.complex64)
    spread[:, subcarriers - subcarriers.min()] = rows
    return fft.ifft(spread, norm="forward")


def _best_match(
    adjoint_atoms: np.ndarray, places: np.ndarray, by_delay: np.ndarray
) -> tuple[float, np.ndarray]:
    """The largest squared correlation at the strongest delays, and its values as a column."""
    delays = np.argsort(-np.sum(np.abs(by_delay) ** 2, axis=0))[:_NUM_CANDIDATE_DELAYS]
    scores = np.abs(adjoint_atoms @ by_delay[:, delays])
    atom, delay = np.unravel_index(np.argmax(scores), scores.shape)
    values = np.append(places[:, atom], [delays[delay] / by_delay.shape[1], 0])
    return float(scores[atom, delay]) ** 2, values[:, None]
