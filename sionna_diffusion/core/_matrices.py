"""Complex matrices in NumPy."""

import numpy as np


def eigen(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its eigenvalues, of which rounding leaves none negative, and its eigenvectors."""
    values, vectors = np.linalg.eigh(covariance.astype(complex))
    return np.maximum(values, 0), vectors


def embedded(matrix: np.ndarray) -> np.ndarray:
    """The real matrix that does the same to interleaved real and imaginary parts."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
