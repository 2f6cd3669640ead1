"""The base of demappers that are fitted to a link, and give a logit for each point."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_data, check_integer, check_snr_range
from sionna_diffusion.core._constellation import Alphabet, bit_labels
from sionna_diffusion.core._fading import per_symbol, zero_force
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._llrs import (
    Marginalizer,
    chunk_size,
    demapper_output_spec,
    like_demapper,
    logsumexp,
)
from sionna_diffusion.core._tensors import from_pairs, nonzero, to_numpy, to_pairs
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.receivers._demapping._bit_prior import prior_logits, prior_rows
from sionna_diffusion.receivers._demapping._link_data import LinkData, LinkSampler, from_recordings
from sionna_diffusion.receivers._demapping._link_survey import LEAST_PATH_LOSS, survey
from sionna_diffusion.receivers._demapping._logit_network import gain_features
from sionna_diffusion.receivers._demapping._sionna_inputs import line_up, takes_prior_third
from sionna_diffusion.receivers._demapping._windows import (
    MAX_MEMORY,
    Examples,
    check_count,
    check_rows,
    to_windows,
)


class PointDemapper(LearnedBlock):
    """The inputs, outputs and training data of a demapper. A subclass supplies `_logits`."""

    _UNTRAINED = "it starts as Sionna's APP demapper. Call fit_link or fit_measurements."

    def __init__(
        self,
        constellation_type: str | None,
        num_bits_per_symbol: int | None,
        constellation: Any,
        hard_out: bool,
        memory: int,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._alphabet = Alphabet.from_arguments(
            constellation_type, num_bits_per_symbol, constellation, self.precision
        )
        self.constellation_type = constellation_type if constellation is None else None
        self.num_bits_per_symbol = self._alphabet.num_bits_per_symbol
        self.hard_out = check_choice("hard_out", hard_out, (False, True))
        self.memory = check_integer("memory", memory, 0, MAX_MEMORY)
        self._labels = ops.convert_to_tensor(bit_labels(self.num_bits_per_symbol), self._rdtype)
        self._llrs = self._new_graph()

    @takes_prior_third
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)

    def call(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None, prior: Tensor = None
    ) -> Tensor:
        llrs = self._llrs(*self._evidence(y, no, h, err_var, prior))
        return like_demapper(llrs, y, self.hard_out)

    @takes_prior_third
    @backend.no_autograph
    def log_posteriors(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None, prior: Tensor = None
    ) -> Tensor:
        """Returns the log-probability of each point, like Sionna's ``SymbolDemapper``.

        The result is ``[..., n, num_points]``.
        """
        inputs, _ = self._convert_inputs((y, no, h, err_var, prior), {})
        rows = self._summarize(lambda z: ops.transpose(normalize(z)), *self._evidence(*inputs))
        return ops.reshape(rows, (*ops.shape(inputs[0]), self._alphabet.num_points))

    @takes_prior_third
    @backend.no_autograph
    def denoise(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None, prior: Tensor = None
    ) -> Tensor:
        """Returns the estimate ``[..., n]`` of the sent symbols with the least squared error."""
        inputs, _ = self._convert_inputs((y, no, h, err_var, prior), {})
        points = to_pairs(self._alphabet.points())

        def mean(logits: Tensor) -> Tensor:
            return backend.matmul(ops.transpose(ops.exp(normalize(logits))), points)

        rows = self._summarize(mean, *self._evidence(*inputs))
        return ops.reshape(from_pairs(rows), ops.shape(inputs[0]))

    def compute_output_spec(self, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Real, with the last axis ``num_bits_per_symbol`` times as long."""
        return demapper_output_spec(y, self.num_bits_per_symbol, self._rdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a snapshot of a constellation that was given."""
        is_standard = self.constellation_type is not None
        return self._config(constellation=None if is_standard else self._alphabet.get_config())

    def _new_graph(self) -> Callable[..., Tensor]:
        marginalize = Marginalizer(self.num_bits_per_symbol)
        return backend.as_graph(functools.partial(self._summarize, marginalize))

    def _logits(self, windows: Tensor, points: Tensor, log_prior: Tensor) -> Tensor:
        """Log-posteriors ``[num_points, N]``, each column up to a constant.

        ``points`` is ``[num_points, 2]`` and ``log_prior`` is ``[num_points, 1]``.
        """
        raise NotImplementedError

    def _observations(self, y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> Tensor:
        # Behind a path loss that h does not hold, the limits of the SNR move with the signal.
        sent, learned = self._alphabet.power(), ops.cast(self._training_record[0], self._rdtype)
        ratio = ops.maximum(learned / sent, sent / nonzero(learned))
        is_scaled = ops.logical_and(learned > 0, ratio > LEAST_PATH_LOSS)
        z, no_eff = zero_force(y, no, h, err_var, ops.where(is_scaled, learned, sent))
        extra = [no_eff] + ([] if h is None else gain_features(h, y))
        columns = [ops.reshape(to_pairs(z), (-1, 2))] + [per_symbol(value, z) for value in extra]
        return ops.concatenate(columns, axis=1)

    def _observe(self, data: LinkData) -> np.ndarray:
        inputs, _ = self._convert_inputs((data.y, data.no, data.h, data.err_var), {})
        return to_numpy(self._observations(*inputs))

    def _evidence(
        self, y: Tensor, no: Tensor, h: Tensor, err_var: Tensor, prior: Tensor
    ) -> list[Tensor]:
        no, h, err_var = line_up(y, no, h, err_var)
        rows = to_windows(self._observations(y, no, h, err_var), y, self.memory)
        self._warn_outside_training(no, h, err_var)
        evidence = [rows, to_pairs(self._alphabet.points()), self._alphabet.log_prior()]
        if prior is None:
            return evidence
        rows = ops.concatenate([rows, prior_rows(prior, y, self.num_bits_per_symbol)], axis=1)
        return [rows, *evidence[1:], self._labels]

    def _summarize(
        self,
        summary: Callable[[Tensor], Tensor],
        rows: Tensor,
        points: Tensor,
        log_prior: Tensor,
        labels: Tensor = None,
    ) -> Tensor:
        """A row for each symbol, which ``summary`` makes of logits ``[num_points, N]``.

        With ``labels``, each of ``rows`` ends in the prior LLRs of their bits.
        """
        log_prior, count = ops.expand_dims(log_prior, -1), self.num_bits_per_symbol

        def run(rows: Tensor) -> Tensor:
            if labels is None:
                return summary(self._logits(rows, points, log_prior))
            logits = self._logits(rows[:, :-count], points, log_prior)
            return summary(logits + prior_logits(rows[:, -count:], labels))

        size = chunk_size(max(self._alphabet.num_points, 16 * self.memory))
        return backend.map_chunks(backend.recomputed(run), [rows], size)

    def _sample(self, link: LinkSampler, snr_db: Any, num_symbols: int) -> tuple[LinkData, int]:
        """Training data from a link, and the length of its rows."""
        check_rows(link.shape, self.memory)
        data = link.sample(*self._alphabet.to_numpy(), check_snr_range(snr_db), num_symbols)
        return data, link.shape[-1]

    def _read(self, x: Any, y: Any, no: Any, h: Any, err_var: Any) -> tuple[LinkData, int]:
        """Training data from a recording, and the length of its rows."""
        (points, probabilities), x = self._alphabet.to_numpy(), np.atleast_1d(check_data("x", x))
        check_rows(x.shape, self.memory)
        check_count(x.shape, self.memory, len(points))
        data = from_recordings(points, x, y, no, h, err_var)
        if np.any(probabilities[data.indices] == 0):
            raise ValueError("x holds a point to which the constellation gives probability 0.")
        return data, x.shape[-1]

    def _prepare_fit(self, data: LinkData, row_length: int, memory: int) -> tuple[Self, Examples]:
        """A twin to fit, which knows the scale and the SNRs of ``data``, and its examples."""
        model = self._untrained_twin(memory=memory)
        points, probabilities = self._alphabet.to_numpy()
        power = float(probabilities @ np.abs(points) ** 2)
        model._record_training(*survey(data, points, power, row_length, memory))
        return model, Examples(model._observe(data), data.indices, row_length, memory)


def normalize(logits: Tensor) -> Tensor:
    """Logits ``[num_points, N]`` as log-probabilities."""
    return logits - logsumexp(logits, axis=0)
