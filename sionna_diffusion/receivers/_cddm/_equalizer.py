"""The equalizer of "CDDM: Channel Denoising Diffusion Models for Wireless Semantic Communications".

The paper's equations are cited, for a signal of unit variance in each real dimension.
"""

from collections.abc import Callable
from typing import Any, Self

import keras
import numpy as np
import pandas as pd

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_data, check_integer, check_snr_range
from sionna_diffusion.core._fading import in_rows, zero_force
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._networks import restored_on_failure
from sionna_diffusion.core._tensors import align, as_rows, from_pairs, from_rows, to_pairs
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion import (
    Objective,
    ddim,
    entropy_condition,
    linear_schedule,
    uniform_steps,
)
from sionna_diffusion.diffusion._objective import (
    MAX_VARIANCE,
    choose_objective,
    settings_of,
    snr_range_of,
)
from sionna_diffusion.diffusion._schedules import check_schedule
from sionna_diffusion.diffusion._training import check_training, train
from sionna_diffusion.receivers._cddm._block_data import BlockData, block_objective
from sionna_diffusion.receivers._cddm._block_denoiser import (
    MAX_COVARIANCE_SYMBOLS,
    MIN_VARIANCE,
    BlockDenoiser,
    grid_of,
    make_network,
)

_MAX_SYMBOLS = 2**20
_SYMBOLS_AT_A_TIME = 2**17


@register
class CDDMEqualizer(LearnedBlock):
    """Estimates a block of dependent symbols, such as an image encoder's, after fading and noise.

    This is the method of "CDDM: Channel Denoising Diffusion Models for Wireless Semantic
    Communications". The default is the posterior mean in one network call, which corrects the LMMSE
    estimate. Until it is trained, that is the MMSE equalizer. Independent symbols gain nothing from
    it.

    Parameters
    ----------
    num_symbols : int
        Symbols in a block; at most 2^20.
    shape : (height, width), optional
        Give this if the block is a stack of planes of this size, one after the other, as the output
        of `jscc.ImageEncoder` is.
    sampler : "mean" or "ddim"
        ``"ddim"`` is the published Algorithm 2: one network call for each step from `matched_step`
        down. It estimates ``W_s x`` with ``W_s = |h|^2 / (|h|^2 + no)``, so a faded symbol stays
        shrunk.
    max_step : int or None
        The highest step at which ``"ddim"`` may start, as in the paper's equation (41). When
        compiled by TensorFlow, the sampler always runs this many steps.
    schedule : [T] noise levels, optional
        The default is the paper's `diffusion.linear_schedule`; see `diffusion.cddm_schedules`.
    covariance : bool, optional
        Learn the block's full covariance. This is possible for up to 1024 symbols, and is then the
        default.
    network : dict or Keras layer ``(x, sigma, conditioning=None) -> like x``, optional
        Keywords of `diffusion.UNet` that replace those of the small default, or your own network.
        It gets a picture ``[n, height, width, channels]`` that holds the LMMSE estimate, its
        residual and each symbol's noise level, and it gets ``sigma`` ``[n, 1, 1, 1]``. A learned
        linear map turns its output into the correction.

    Input
    -----
    y : [..., num_symbols], complex
    no, h, err_var : as for `DiffusionReceiver`

    Output
    ------
    x_hat : [..., num_symbols], complex

    Examples
    --------
    >>> equalizer = sd.CDDMEqualizer(8, max_step=None)
    >>> [int(equalizer.matched_step(10 ** (-snr_db / 10))) for snr_db in (5, 10, 20)]
    [162, 93, 27]
    """

    _UNTRAINED = "it is the MMSE equalizer. Call fit_source."

    def __init__(
        self,
        num_symbols: int,
        shape: Any = None,
        *,
        sampler: str = "mean",
        max_step: int | None = 93,
        schedule: Any = None,
        covariance: bool | None = None,
        network: dict[str, Any] | keras.Layer | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_symbols = check_integer("num_symbols", num_symbols, 1, _MAX_SYMBOLS)
        self.shape = None if shape is None else grid_of(num_symbols, shape)
        self.sampler = check_choice("sampler", sampler, ("mean", "ddim"))
        self.max_step = None if max_step is None else check_integer("max_step", max_step)
        self._schedule = linear_schedule() if schedule is None else check_schedule(schedule)
        self._levels = ops.convert_to_tensor(np.append(0, self._schedule), self._rdtype)
        fits = num_symbols <= MAX_COVARIANCE_SYMBOLS
        self.covariance = fits if covariance is None else covariance
        if check_choice("covariance", self.covariance, (False, True)) and not fits:
            raise ValueError(
                f"covariance is True for {num_symbols} symbols; the limit is "
                f"{MAX_COVARIANCE_SYMBOLS}."
            )
        if isinstance(network, keras.Layer):
            self._network, self.network = None, network
        else:
            options = {} if network is None else network
            self._network = make_network(num_symbols, self.shape, options, self.trainable)
            self._options = {name: getattr(self._network, name) for name in options}
        self._denoiser = BlockDenoiser(
            self, self._network, num_symbols, self.shape, self.covariance
        )
        self._denoise = backend.as_graph(lambda z, variance: self._denoiser(z, variance))
        self._mean = backend.as_graph(self._estimate, 4)

    def call(self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
        self._warn_outside_training(no, h, err_var)
        if self.sampler == "ddim":
            return backend.call_with_loops(self._sample, y, no, h, err_var)
        as_rows("y", y, self.num_symbols)
        return from_rows(self._mean(*in_rows(y, no, h, err_var, (self.num_symbols,))), y)

    def linear_estimate(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None
    ) -> Tensor:
        """Returns the LMMSE estimate from the learned mean and covariance, without the network."""
        inputs, _ = self._convert_inputs((y, no, h, err_var), {})
        z, variance, _, _ = self._observe(*inputs)
        return self._symbols(self._denoiser.linear(z, variance)[0], inputs[0])

    def normalize(self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
        """Equalizes and scales ``y`` into the input of the paper's sampler: its equation (14)."""
        inputs, _ = self._convert_inputs((y, no, h, err_var), {})
        z, _, level, signal_weight = self._observe(*inputs)
        return self._symbols(z * signal_weight * ops.rsqrt(1 + level), inputs[0])

    def diffuse(self, x: Tensor, step: int, no: Tensor, h: Tensor = None) -> Tensor:
        """Adds the noise of ``step`` to ``x``, as the channel would shape it: equation (17).

        At the matched step it is distributed like the output of `normalize`.
        """
        sigma = float(self._schedule[check_integer("step", step, 1, len(self._schedule)) - 1])
        (x, no, h), _ = self._convert_inputs((x, no, h), {})
        _, variance, level, signal_weight = self._observe(x, no, h, None)
        clean = self._observe(x, no, None, None)[0]
        noisy = clean + sigma * ops.sqrt(variance / level) * backend.normal_like(clean)
        return self._symbols(signal_weight * noisy / (1 + sigma**2) ** 0.5, x)

    def matched_step(self, no: Tensor) -> Tensor:
        """Returns the diffusion step whose noise variance is nearest to ``no``.

        It lies between 1 and ``max_step``. This is the paper's equation (41).
        """
        return self._step_at(self._convert("no", no) / self._learned_power())

    def entropy_condition(self, blocks: Any, steps: Any, tau: float | None = None) -> pd.DataFrame:
        """Runs `diffusion.entropy_condition` with this denoiser, on AWGN and clean ``blocks``."""
        blocks = self._convert("blocks", check_data("blocks", blocks))
        clean = self._observe(blocks, self._learned_power(), None, None)[0]

        def denoiser(x: Tensor, sigma: Tensor, _: None) -> Tensor:
            return self._in_chunks(self._denoiser, x, ops.ones_like(x[..., :1]) * sigma**2)

        return entropy_condition(denoiser, clean, self._schedule, steps, tau)

    def with_sampler(self, sampler: str, max_step: int | None = 93) -> Self:
        """Returns a copy with the same weights and another sampler."""
        return self._copy(sampler=sampler, max_step=max_step, name=None)

    def fit_source(
        self,
        blocks: Tensor | Callable[[int], Tensor],
        snr_db: Any = (0.0, 40.0),
        *,
        objective: Objective | str | None = None,
        fading_share: float = 0.5,
        weighting: str = "mse",
        num_steps: int = 1000,
        batch_size: int = 32,
        learning_rate: float = 2e-3,
        **options: Any,
    ) -> History:
        """Trains from scratch on a source's clean blocks (Algorithm 1). No channel is needed.

        A few blocks are held out, and the weights that do best on them are kept. A ``network`` of
        your own is trained in place, going on from its present weights.

        Parameters
        ----------
        blocks : complex [..., num_symbols], or callable ``(count) -> array``
            At least 20 blocks, of any power. Learning the covariance needs about 50 times
            ``num_symbols`` blocks. A callable is called once, for up to 2^15 blocks.
        snr_db : (float, float)
            The schedule's steps in this range are drawn uniformly. The paper draws from all.
        objective : "published" or `diffusion.Objective`, optional
            The published one draws from all steps, and uses the loss of the paper's equation (25),
            or (22) with ``weighting="coloured"``. Any other objective takes the place of
            ``snr_db``, ``fading_share`` and ``weighting``.
        fading_share : float
            Share of the blocks in Rayleigh fading; the rest see AWGN.
        weighting : "mse", "coloured" or "noise"
            ``"mse"`` is the squared error of the symbols, scaled so that all noise levels count
            alike. ``"coloured"`` is the loss of the paper's equation (22), and ``"noise"`` is its
            reweighted form (25).
        num_steps, batch_size, learning_rate, options
            As for `DiffusionReceiver.fit_source`. The history is returned as there. The optimizer
            is Muon.
        """
        check_training(num_steps, learning_rate, options)
        snr_range, batch_size = check_snr_range(snr_db), check_integer("batch_size", batch_size)
        task = {"snr_db": snr_range, "fading_share": fading_share, "weighting": weighting}
        default = block_objective(self._schedule, snr_range, fading_share, weighting)
        colouring = "coloured" if weighting == "coloured" else "uniform"
        chosen = choose_objective(
            objective,
            Objective(uniform_steps(self._schedule), "noise", colouring, fading_share=fading_share),
            snr_db=snr_range != (0, 40),
            fading_share=fading_share != 0.5 and objective != "published",
            weighting=weighting != "mse" and objective != "published",
        )
        if chosen is not None:
            task, snr_range = settings_of(chosen), snr_range_of(chosen, 1.0)
        chosen = chosen or default
        data = BlockData(blocks, self.num_symbols, chosen)
        model = self if self._network is None else self._untrained_twin()

        def loss(clean: Tensor, noisy: Tensor, variance: Tensor, weights: Tensor) -> Tensor:
            return chosen.loss(model._denoiser(noisy, variance, True), clean, weights)

        with restored_on_failure(self):
            model._denoiser.fit_prior(data.training)
            history = train(
                model,
                loss,
                lambda rng: data.draw(rng, batch_size),
                num_steps=num_steps,
                learning_rate=learning_rate,
                task=task | {"batch_size": batch_size, "num_blocks": len(data.training)},
                optimizer="muon",
                validation=data.validation(),
                **options,
            )
        self.set_weights(model.get_weights())
        self._record_training(data.power, snr_range)
        return history

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments."""
        network = self.network if self._network is None else dict(self._options)
        return self._config(schedule=self._schedule.tolist(), network=network)

    def _observe(self, y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> tuple[Tensor, ...]:
        """Zero-forced pairs and their noise variance; a block's noise before that; and ``W_s``."""
        power = self._learned_power()

        def column(value: Tensor) -> Tensor:
            return as_rows("y", ops.broadcast_to(value, ops.shape(y)), self.num_symbols)[..., None]

        level = align("no", no, y) / power
        if err_var is not None:
            level = level + align("err_var", err_var, y)
        level = ops.clip(ops.mean(column(level), 1, keepdims=True), MIN_VARIANCE, MAX_VARIANCE)
        z, variance = zero_force(y, no, h, err_var, power)
        variance = column(variance / power)
        bounded = ops.clip(variance, MIN_VARIANCE, MAX_VARIANCE)
        z = to_pairs(as_rows("y", z, self.num_symbols)) * ops.sqrt(2 / power)
        # Lowering a variance shrinks its symbol alike, which keeps its small say.
        z = z * (MAX_VARIANCE / ops.maximum(variance, MAX_VARIANCE))
        return z, bounded, level, ops.ones_like(bounded) if h is None else 1 / (1 + bounded)

    def _symbols(self, pairs: Tensor, like: Tensor) -> Tensor:
        return from_rows(from_pairs(pairs * ops.sqrt(self._learned_power() / 2)), like)

    def _in_chunks(self, function: Callable[..., Tensor], *arrays: Tensor) -> Tensor:
        return backend.map_chunks(function, arrays, max(_SYMBOLS_AT_A_TIME // self.num_symbols, 1))

    def _step_at(self, level: Tensor) -> Tensor:
        variances = self._levels[1:][: self.max_step] ** 2
        borders = (variances[1:] + variances[:-1]) / 2
        return 1 + ops.sum(ops.cast(ops.expand_dims(level, -1) > borders, "int32"), axis=-1)

    def _estimate(self, y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> Tensor:
        z, variance, _, _ = self._observe(y, no, h, err_var)
        return self._symbols(self._in_chunks(backend.recomputed(self._denoise), z, variance), y)

    def _sample(self, y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> Tensor:
        z, variance, level, signal_weight = self._observe(y, no, h, err_var)

        def denoiser(x: Tensor, sigma: Tensor, colour: Tensor) -> Tensor:
            return backend.recomputed(self._denoise)(x, sigma**2 * colour)

        def run(z: Tensor, variance: Tensor, level: Tensor) -> Tensor:
            first = self._step_at(level)
            known = backend.known_value(first)
            count = len(self._schedule[: self.max_step]) if known is None else known.max(initial=1)
            # A block waits at its own first step, where the sampler changes nothing.
            steps = ops.reshape(ops.arange(int(count), -1, -1, dtype="int32"), (-1, 1, 1, 1))
            sigmas = ops.take(self._levels, ops.minimum(steps, first))
            start = z * ops.sqrt((1 + sigmas[0] ** 2) / (1 + level))  # x_m = y_r
            return ddim(denoiser, start, sigmas, variance / level)  # (29), (30)

        return self._symbols(signal_weight * self._in_chunks(run, z, variance, level), y)
