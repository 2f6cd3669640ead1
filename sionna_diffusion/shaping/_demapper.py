"""The exact demapper for shaped symbols in Gaussian noise."""

from typing import Any

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._constellation import Alphabet, bit_labels
from sionna_diffusion.core._fading import in_rows, per_symbol, zero_force
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._llrs import (
    Marginalizer,
    chunk_size,
    demapper_output_spec,
    like_demapper,
)
from sionna_diffusion.core._tensors import abs2, log_probabilities, parts
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.receivers._demapping._bit_prior import prior_logits, prior_rows
from sionna_diffusion.receivers._demapping._sionna_inputs import line_up, takes_prior_third


@register
class PCSDemapper(Block):
    """Computes exact LLRs for a constellation whose points are not equally likely.

    Sionna's ``Demapper`` takes a prior on each bit and treats the bits as independent, which
    they are not in shaped 64-QAM and above.

    Parameters
    ----------
    constellation : `ShapedConstellation`
        A Sionna ``Constellation`` counts as uniform.
    hard_out : bool
        Return bits rather than LLRs.

    Input
    -----
    y, no, h, err_var, prior : as for `DiffusionDemapper`
        A ``prior`` on the bits multiplies the constellation's probabilities.

    Output
    ------
    llr : [..., n * num_bits_per_symbol], ``ln P(1) / P(0)`` for the bits of the labels

    Examples
    --------
    >>> demapper = sd.PCSDemapper(sd.ShapedConstellation("pam", 1, [0.2, 0.8]))
    >>> round(float(demapper([0.0], 1.0)[0]), 3)  # ln(0.8 / 0.2)
    1.386
    """

    def __init__(self, constellation: Any, hard_out: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._alphabet = Alphabet(constellation, self.precision)
        self.num_bits_per_symbol = self._alphabet.num_bits_per_symbol
        self.hard_out = check_choice("hard_out", hard_out, (False, True))
        self._labels = ops.convert_to_tensor(bit_labels(self.num_bits_per_symbol), self._rdtype)
        self._marginalize = Marginalizer(self.num_bits_per_symbol)
        self._llrs = backend.as_graph(self._demap, 5)

    @takes_prior_third
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)

    def call(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None, prior: Tensor = None
    ) -> Tensor:
        inputs = in_rows(y, *line_up(y, no, h, err_var))
        prior = None if prior is None else prior_rows(prior, y, self.num_bits_per_symbol)
        llrs = self._llrs(*inputs, prior, self._alphabet.points(), self._alphabet.probabilities())
        return like_demapper(llrs, y, self.hard_out)

    def compute_output_spec(self, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Real, with the last axis ``num_bits_per_symbol`` times as long."""
        return demapper_output_spec(y, self.num_bits_per_symbol, self._rdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a snapshot of the constellation."""
        return self._config(constellation=self._alphabet.get_config())

    def _demap(
        self,
        y: Tensor,
        no: Tensor,
        h: Tensor,
        err_var: Tensor,
        prior: Tensor,
        points: Tensor,
        probabilities: Tensor,
    ) -> Tensor:
        z, no = zero_force(y, no, h, err_var, ops.sum(probabilities * abs2(points)))
        # -|z - c|^2 / no, less the term that all points share, as one matrix product.
        terms = ops.stack([*(2 * part for part in parts(points)), -abs2(points)], axis=1)
        rows = ops.stack([*parts(z), ops.ones_like(backend.real(z))], axis=1) / per_symbol(no, z)
        log_prior = ops.expand_dims(log_probabilities(probabilities), -1)

        def run(rows: Tensor, prior: Tensor = None) -> Tensor:
            logits = backend.matmul_transposed(terms, rows) + log_prior
            return self._marginalize(
                logits if prior is None else logits + prior_logits(prior, self._labels)
            )

        arrays = [rows] if prior is None else [rows, prior]
        return backend.map_chunks(run, arrays, chunk_size(self._alphabet.num_points))
