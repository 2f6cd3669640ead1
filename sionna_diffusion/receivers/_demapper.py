"""The diffusion demapper: calibrated LLRs for a link that it learns."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_choice, check_integer, check_snr_range
from sionna_diffusion.core._constellation import Alphabet
from sionna_diffusion.core._fading import SNR_LIMIT, per_symbol, zero_force
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._llrs import (
    Marginalizer,
    chunk_size,
    demapper_output_spec,
    like_demapper,
    logsumexp,
)
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._tensors import from_pairs, to_numpy, to_pairs
from sionna_diffusion.core._types import History, PathLike, Tensor
from sionna_diffusion.diffusion._training import check_training, train
from sionna_diffusion.receivers._gaussian_fit import fit_gaussians
from sionna_diffusion.receivers._link_data import Link, LinkData, from_recordings
from sionna_diffusion.receivers._logit_network import LogitNetwork, gain_features

_NUM_STEPS = 2500
_MAX_PASSES = 50
_MAX_VALIDATION_SYMBOLS = 32768


@register
class DiffusionDemapper(LearnedBlock):
    """Replaces Sionna's ``Demapper`` on links whose distortion is not Gaussian noise.

    A denoiser, conditioned on the noise level, gives the posterior of the constellation points.
    The marginals of that posterior are the LLRs, and its mean is the denoised symbol. Until it
    is trained, it equals Sionna's APP demapper.

    Parameters
    ----------
    constellation_type : "qam" or "pam"
    num_bits_per_symbol : int, at most 12
    constellation : Sionna ``Constellation`` or [2^num_bits_per_symbol] complex points
        In place of the first two.
    hard_out : bool
        Return bits rather than LLRs.
    num_units, num_layers : int
        Width and number of the hidden layers.

    Input
    -----
    y : [..., n], complex
        ``h * x + noise``, or an equalizer's ``x_hat``.
    no : float or aligned with the leading axes of ``y``
        Variance of the noise alone, or an equalizer's ``no_eff``.
    h : complex, aligned likewise, optional
        The flat gain of each symbol.
    err_var : real, aligned likewise, optional
        Variance of the error in ``h``.

    Output
    ------
    llr : [..., n * num_bits_per_symbol], ``ln P(1) / P(0)``

    Examples
    --------
    >>> demapper = sd.DiffusionDemapper.from_pretrained("impaired-64qam")
    >>> tuple(demapper(np.zeros((8, 100), complex), 0.01).shape)
    (8, 600)
    """

    _UNTRAINED = "it starts as Sionna's APP demapper. Call fit_link or fit_measurements."

    def __init__(
        self,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        *,
        num_units: int = 64,
        num_layers: int = 3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._alphabet = Alphabet.from_arguments(
            constellation_type, num_bits_per_symbol, constellation, self.precision
        )
        self.constellation_type = constellation_type if constellation is None else None
        self.num_bits_per_symbol = self._alphabet.num_bits_per_symbol
        self.hard_out = check_choice("hard_out", hard_out, (False, True))
        self.num_units = check_integer("num_units", num_units)
        self.num_layers = check_integer("num_layers", num_layers)
        self._network = LogitNetwork(
            self._alphabet.num_points, num_units, num_layers, trainable=self.trainable
        )
        marginalize = Marginalizer(self.num_bits_per_symbol)
        self._llrs = backend.as_graph(functools.partial(self._summarize, marginalize))
        # Kept for DiffusionShaper, and not saved.
        self._link: Link | None = None

    def call(self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
        llrs = self._llrs(*self._evidence(y, no, h, err_var))
        return like_demapper(llrs, y, self.hard_out)

    @backend.no_autograph
    def log_posteriors(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None
    ) -> Tensor:
        """``[..., n, num_points]``: the log-probability of each point, like ``SymbolDemapper``."""
        inputs, _ = self._convert_inputs((y, no, h, err_var), {})
        rows = self._summarize(lambda z: ops.transpose(_normalize(z)), *self._evidence(*inputs))
        return ops.reshape(rows, (*ops.shape(inputs[0]), self._alphabet.num_points))

    @backend.no_autograph
    def denoise(self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
        """``[..., n]``: the posterior mean of each sent symbol."""
        inputs, _ = self._convert_inputs((y, no, h, err_var), {})
        points = to_pairs(self._alphabet.points())

        def mean(logits: Tensor) -> Tensor:
            return ops.matmul(ops.transpose(ops.exp(_normalize(logits))), points)

        rows = self._summarize(mean, *self._evidence(*inputs))
        return ops.reshape(from_pairs(rows), ops.shape(inputs[0]))

    def fit_link(
        self,
        link: Callable[[Tensor, Tensor], Any],
        snr_db: Any = (5.0, 30.0),
        *,
        shape: Sequence[int] = (16, 1024),
        num_symbols: int = 2**21,
        num_steps: int = _NUM_STEPS,
        batch_size: int = 1024,
        learning_rate: float = 3e-3,
        checkpoint: PathLike | None = None,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        verbose: bool = True,
    ) -> History:
        """Learns a link anew by sending random symbols through it. It needs no gradient.

        Parameters
        ----------
        link : callable ``(x, no)``
            Gets symbols of ``shape`` and a scalar ``no``, both tensors. Returns ``y``,
            ``(y, h)`` or ``(y, h, err_var)``, or a dict of the demapper's inputs, such as
            ``{"y": x_hat, "no": no_eff}`` after an equalizer.
        snr_db : (float, float)
            Range of Es/N0 to learn.
        shape : tuple of int
            Shape of ``x``.
        num_symbols : int
            Symbols to send in all, in at least 32 calls.

        The other arguments and the result are those of `DiffusionReceiver.fit_source`.
        """
        check_training(num_steps, learning_rate)
        snr_range = check_snr_range(snr_db)
        points, probabilities = self._alphabet.to_numpy()
        runnable = Link(link, shape, self.precision)
        return self._fit(
            runnable.sample(points, probabilities, snr_range, num_symbols),
            runnable,
            num_steps,
            batch_size,
            task={"snr_db": snr_range},
            learning_rate=learning_rate,
            checkpoint=checkpoint,
            callbacks=callbacks,
            verbose=verbose,
        )

    def fit_measurements(
        self,
        x: Tensor,
        y: Tensor,
        no: Tensor,
        h: Tensor = None,
        err_var: Tensor = None,
        *,
        num_steps: int | None = None,
        batch_size: int = 1024,
        learning_rate: float = 3e-3,
        checkpoint: PathLike | None = None,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        verbose: bool = True,
    ) -> History:
        """Learns a link anew from the sent constellation points ``x`` and what was received.

        ``y``, ``no``, ``h`` and ``err_var`` are as in a call, and ``y`` may have any scale and
        phase. The default ``num_steps`` is 50 passes over the data, from 200 to 2500 steps. The
        other arguments and the result are those of `DiffusionReceiver.fit_source`.
        """
        data = from_recordings(self._alphabet.to_numpy()[0], x, y, no, h, err_var)
        if num_steps is None:
            steps_for_passes = _MAX_PASSES * len(data.y) // check_integer("batch_size", batch_size)
            num_steps = min(max(steps_for_passes, 200), _NUM_STEPS)
        return self._fit(
            data,
            None,
            num_steps,
            batch_size,
            task={},
            learning_rate=learning_rate,
            checkpoint=checkpoint,
            callbacks=callbacks,
            verbose=verbose,
        )

    def compute_output_spec(self, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Real, with the last axis ``num_bits_per_symbol`` times as long."""
        return demapper_output_spec(y, self.num_bits_per_symbol, self._rdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a snapshot of a constellation that was given."""
        is_standard = self.constellation_type is not None
        return self._config(constellation=None if is_standard else self._alphabet.get_config())

    def _observations(self, y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> Tensor:
        z, no_eff = zero_force(y, no, h, err_var, self._alphabet.power())
        extra = [no_eff] + ([] if h is None else gain_features(h, y))
        columns = [ops.reshape(to_pairs(z), (-1, 2))] + [per_symbol(value, z) for value in extra]
        return ops.concatenate(columns, axis=1)

    def _observe(self, data: LinkData) -> np.ndarray:
        inputs, _ = self._convert_inputs((data.y, data.no, data.h, data.err_var), {})
        return to_numpy(self._observations(*inputs))

    def _evidence(self, y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> list[Tensor]:
        self._warn_outside_training(no)
        points, log_prior = to_pairs(self._alphabet.points()), self._alphabet.log_prior()
        return [self._observations(y, no, h, err_var), points, log_prior]

    def _summarize(
        self,
        summary: Callable[[Tensor], Tensor],
        observations: Tensor,
        points: Tensor,
        log_prior: Tensor,
    ) -> Tensor:
        """A row for each symbol, which ``summary`` makes of logits ``[num_points, N]``."""

        def run(rows: Tensor) -> Tensor:
            return summary(self._network.logits(rows, points) + ops.expand_dims(log_prior, -1))

        size = chunk_size(self._alphabet.num_points)
        return backend.map_chunks(backend.recomputed(run), [observations], size)

    def _fit(
        self,
        data: LinkData,
        link: Link | None,
        num_steps: int,
        batch_size: int,
        task: dict[str, Any],
        **options: Any,
    ) -> History:
        batch_size = check_integer("batch_size", batch_size)
        model = self._untrained_twin()
        points, probabilities = self._alphabet.to_numpy()
        if np.any(probabilities[data.indices] == 0):
            raise ValueError("x holds a point to which the constellation gives probability 0.")
        observations = model._observe(data)

        # Held-out symbols choose the weights, so that little data cannot be overfitted.
        order = np.random.default_rng(draw_seed()).permutation(len(observations))
        held_out, kept = np.split(order, [min(len(order) // 5, _MAX_VALIDATION_SYMBOLS)])
        sample = kept[: 2**19]
        z, no_eff = observations[sample, :2] @ [1, 1j], observations[sample, 2]
        fit = fit_gaussians(points, data.indices[sample], z, no_eff)
        model._network.set_clouds(fit, points)
        model._network.prepare_training(no_eff)

        pairs = to_pairs(model._alphabet.points())
        log_prior = ops.expand_dims(model._alphabet.log_prior(), -1)

        def loss(observations: Tensor, indices: Tensor) -> Tensor:
            log_posteriors = _normalize(model._network.logits(observations, pairs) + log_prior)
            is_sent = ops.one_hot(indices, len(points), axis=0)
            return -ops.mean(log_posteriors * is_sent) * len(points)

        def draw_batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            rows = kept[rng.integers(len(kept), size=batch_size)]
            return observations[rows], data.indices[rows]

        history = train(
            model,
            loss,
            draw_batch,
            num_steps=num_steps,
            task=task | {"batch_size": batch_size, "num_symbols": len(order)},
            validation=(observations[held_out], data.indices[held_out]),
            **options,
        )
        power = float(probabilities @ np.abs(points) ** 2)
        no_range = np.maximum([data.no.max(), data.no.min()], power / SNR_LIMIT)
        self.set_weights(model.get_weights())
        self._link = link
        self._record_training(power, tuple(10 * np.log10(power / no_range)))
        return history


def _normalize(logits: Tensor) -> Tensor:
    return logits - logsumexp(logits, axis=0)
