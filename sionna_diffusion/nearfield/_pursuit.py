"""Simultaneous greedy pursuit: the few atoms that span all columns of a matrix."""

from typing import NamedTuple

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor

#: Correlations held at a time; this bounds memory and keeps them in cache.
_MAX_CORRELATIONS = 2**20
#: Of a dictionary whose energies may come from the Gram matrix, which takes three copies of it.
_MAX_GRAM_ENTRIES = 2**23
#: An atom with less than this power outside the span so far adds nothing but rounding errors.
_DEGENERATE = 1e-5


class Support(NamedTuple):
    """Atoms ``indices`` ``[batch, L]``, and their orthonormal basis ``mixing @ atoms``."""

    indices: Tensor
    basis: Split
    mixing: Split


class Pursuit:
    """Picks among the unit-norm rows of ``atoms``.

    With ``looks_ahead`` it picks the atom that lowers the residual most (orthogonal least
    squares); without, the one most correlated with the residual (matching pursuit).
    """

    def __init__(self, atoms: Split, looks_ahead: bool = False) -> None:
        self._num_atoms, self._looks_ahead = atoms.shape[0], looks_ahead
        # Both parts side by side, so that all correlations are one real product.
        self._atoms = ops.concatenate([atoms.real, atoms.imag], 1)

    def __call__(self, signals: Split, count: int) -> Support:
        """The support of ``signals`` ``[batch, K, M]``, whose rows are sums of atoms."""
        signals = signals.map(ops.stop_gradient)
        energies = self._energies(signals)
        outside = ops.ones_like(energies)
        identity = ops.eye(count, dtype=energies.dtype)
        # Rows not yet filled are zero, so every step has the same shapes.
        blank = ops.zeros_like(signals.real[:, :1]) * identity[:, :1]
        basis, mixing = Split.of(blank), Split.of(blank[:, :, :1] * identity)
        indices = []
        for step in range(count):
            scores = energies / (ops.abs(outside) + 0.01) if self._looks_ahead else energies
            indices.append(ops.argmax(ops.where(outside > _DEGENERATE, scores, -1.0), axis=-1))
            picked = ops.reshape(ops.take(self._atoms, indices[-1], 0), (-1, 2, signals.shape[2]))
            atom, recipe = Split(picked[:, :1], picked[:, 1:]), Split.of(identity[step])
            for _ in range(2 if step else 0):  # Once is not orthogonal enough in single precision.
                overlap = atom.inner(basis)
                atom, recipe = atom - overlap.matmul(basis), recipe - overlap.matmul(mixing)
            power = ops.sum(atom.abs2(), -1, keepdims=True)
            norm = ops.cast(power > _DEGENERATE, power.dtype) * ops.rsqrt(power + 1e-20)
            direction, row = atom.scaled(norm), identity[:, step : step + 1]
            basis, mixing = basis + direction.scaled(row), mixing + recipe.scaled(norm * row)
            if step < count - 1:
                energies, outside = self._downdate(energies, outside, signals, basis, direction)
        return Support(ops.stack(indices, -1), basis, mixing)

    def _correlate(self, rows: Split) -> Tensor:
        """``[batch, R, M]`` with every atom: ``[batch, 2 R, S]``, the real parts first."""
        first, second = [rows.real, rows.imag], [rows.imag, -rows.real]
        stacked = ops.concatenate([ops.concatenate(first, 2), ops.concatenate(second, 2)], 1)
        flat = backend.matmul_transposed(ops.reshape(stacked, (-1, stacked.shape[2])), self._atoms)
        return ops.reshape(flat, (-1, stacked.shape[1], self._num_atoms))

    def _energies(self, signals: Split) -> Tensor:
        """The squared correlations of each atom, summed over the rows: ``[batch, S]``."""
        _, num_rows, length = signals.shape
        # Real multiplications, in units of ``length``.
        direct, by_gram = (
            4 * num_rows * self._num_atoms,
            length * (2 * self._num_atoms + 2 * num_rows),
        )
        if by_gram < direct and self._num_atoms * length <= _MAX_GRAM_ENTRIES:
            return self._energies_by_gram(signals)
        return self._energies_by_rows(signals)

    def _energies_by_gram(self, signals: Split) -> Tensor:
        """As the form ``a^T G conj(a)`` of the Gram matrix, in two real products, not four.

        With ``a = u + jv`` it is ``u^T C (u + v) + v^T C (v - u)`` for ``C = Re G + Im G``, since
        one part is symmetric and the other antisymmetric.
        """
        length = signals.shape[2]
        real, imag = self._atoms[:, :length], self._atoms[:, length:]
        partners = ops.concatenate([real + imag, imag - real], 1)
        halves = ops.reshape(self._atoms, (-1, length))

        def energies(real: Tensor, imag: Tensor) -> Tensor:
            rows = ops.concatenate([real, imag], 1)
            mixed = ops.concatenate([real + imag, imag - real], 1)
            folded = backend.matmul(ops.swapaxes(rows, 1, 2), mixed)
            products = ops.reshape(backend.matmul(halves, folded), (-1, *partners.shape))
            return ops.sum(products * partners, axis=2)

        size = max(_MAX_CORRELATIONS // (self._num_atoms * length), 1)
        return backend.map_chunks(energies, [signals.real, signals.imag], size)

    def _energies_by_rows(self, signals: Split) -> Tensor:
        size = max(_MAX_CORRELATIONS // self._num_atoms, 128)
        _, num_rows, length = signals.shape
        group = max(rows for rows in range(1, min(size, num_rows) + 1) if num_rows % rows == 0)

        def energies(real: Tensor, imag: Tensor) -> Tensor:
            correlations = self._correlate(Split(real, imag))
            return ops.sum(correlations * correlations, axis=1)

        groups = signals.map(ops.reshape, (-1, group, length))
        sums = backend.map_chunks(energies, [groups.real, groups.imag], size // group)
        return ops.sum(ops.reshape(sums, (-1, num_rows // group, self._num_atoms)), axis=1)

    def _downdate(
        self, energies: Tensor, outside: Tensor, signals: Split, basis: Split, direction: Split
    ) -> tuple[Tensor, Tensor]:
        """Each atom's correlation energy with the new residual, from two correlations, not K."""
        gains = signals.inner(direction)
        cross = gains.adjoint().matmul(signals)
        cross = cross - cross.inner(basis).matmul(basis)
        both = self._correlate(Split.concatenate([direction, cross], 1))
        along, crossed = Split(both[:, 0], both[:, 2]), Split(both[:, 1], both[:, 3])
        removed = along.abs2() * ops.sum(gains.abs2(), axis=1)
        mixed = along.real * crossed.real + along.imag * crossed.imag
        return energies - removed - 2 * mixed, outside - along.abs2()
