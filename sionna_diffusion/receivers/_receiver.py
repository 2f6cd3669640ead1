"""The diffusion receiver: estimates symbols of any source from noisy ones."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_data, check_snr_range
from sionna_diffusion.core._constellation import Alphabet
from sionna_diffusion.core._fading import in_rows, per_symbol, zero_force
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._llrs import chunk_size
from sionna_diffusion.core._networks import OwnNetwork
from sionna_diffusion.core._tensors import from_pairs, to_pairs
from sionna_diffusion.core._types import History, PathLike, Tensor
from sionna_diffusion.diffusion import (
    MLPDenoiser,
    Objective,
    ddpm,
    noise_levels,
    sigmoid_schedule,
    trajectory,
    uniform_steps,
)
from sionna_diffusion.diffusion._exact import mean_of_points
from sionna_diffusion.diffusion._fitting import DEFAULT_SNR_DB, fit_samples
from sionna_diffusion.diffusion._objective import choose_objective, snr_range_of
from sionna_diffusion.diffusion._samplers import SAMPLERS, Denoiser, Sampler, check_sampler
from sionna_diffusion.diffusion._schedules import check_schedule

_SAMPLES_FROM_CALLABLE = 2**20


@register
class DiffusionReceiver(LearnedBlock):
    """Estimates each sent symbol from its noisy value, with a denoiser of the source.

    This is the method of "Denoising Diffusion Probabilistic Models for Hardware-Impaired
    Communication Systems". The default is the posterior mean at each symbol's own noise level: one
    network call, and the least squared error. ``sampler="ddpm", start="last"`` is the published
    Algorithm 2. Until it is trained, the default is the LMMSE estimate for unit power.

    Parameters
    ----------
    sampler : "mean", "ddpm" or "ddim"
        The posterior mean, a draw from the posterior, or the deterministic sampler.
    num_steps : int, optional
        Network calls of ``"ddpm"`` and ``"ddim"``. The default is the schedule's length.
    start : "matched" or "last"
        Start at each symbol's own noise level, or at the schedule's last whatever ``no`` is.
    constellation : Sionna ``Constellation`` or [K] complex points, optional
        A known finite source. Its exact denoiser is used, and nothing needs training.
    schedule : [T] noise levels, optional
        For a source of unit power. The default is the paper's, `sigmoid_schedule`.
    denoiser : Keras layer ``(x [n, 2], sigma [n, 1], conditioning=None) -> x0 [n, 2]``, optional
        Your own network, in the place of `diffusion.MLPDenoiser`. ``x`` holds the real and
        imaginary parts of symbols scaled to unit power, with noise of deviation ``sigma`` in each.

    Input
    -----
    y : [...], complex
        ``h * x + noise``, or an equalizer's ``x_hat``.
    no : float or aligned with the leading axes of ``y``
        Variance of the noise and of any distortion, or an equalizer's ``no_eff``.
    h : complex, aligned likewise, optional
        The flat gain of each symbol.
    err_var : real, aligned likewise, optional
        Variance of the error in ``h``.

    Output
    ------
    x_hat : [...], complex

    Examples
    --------
    >>> receiver = sd.DiffusionReceiver(constellation=[-1, 1])
    >>> keras.ops.convert_to_numpy(receiver([0.9 + 0.2j, 0.0], 0.1)).real.round(3)
    array([1., 0.], dtype=float32)
    """

    _UNTRAINED = "it shrinks its input linearly. Call fit_source, or pass constellation=."

    def __init__(
        self,
        sampler: str = "mean",
        num_steps: int | None = None,
        start: str = "matched",
        constellation: Any = None,
        *,
        schedule: Any = None,
        denoiser: keras.Layer | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.sampler, self.num_steps = check_sampler(sampler, num_steps)
        self.start = check_choice("start", start, ("matched", "last"))
        levels = sigmoid_schedule() if schedule is None else check_schedule(schedule)
        self._schedule = ops.convert_to_tensor(levels, "float64")
        self._alphabet = None if constellation is None else Alphabet(constellation, self.precision)
        self.denoiser = denoiser
        if denoiser is not None:
            if constellation is not None:
                raise ValueError("constellation has an exact denoiser; leave it or denoiser out.")
            inputs = {"x": (2,), "sigma": (1,), "conditioning": None}
            self._own = OwnNetwork("denoiser", denoiser, inputs, (2,))
            self._UNTRAINED = "call fit_source, unless its denoiser was trained for unit power."
        elif constellation is None:
            self._denoiser = MLPDenoiser(trainable=self.trainable)
        # A graph would freeze a constellation that changes, and hide your network from a debugger.
        is_fixed = constellation is None and denoiser is None
        self._mean = backend.as_graph(self._estimate, 4) if is_fixed else self._estimate

    def call(self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
        self._check_range(no, h, err_var)
        if self.sampler == "mean":
            return ops.reshape(self._mean(*in_rows(y, no, h, err_var)), ops.shape(y))
        return backend.call_with_loops(self._estimate, y, no, h, err_var)

    @backend.no_autograph
    def trajectory(self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
        """Returns the sampler's states ``[num_steps + 1, ...]``, from its start to ``x_hat``.

        They are the paper's ``x_t``, of about the source's power at every step.
        """
        (y, no, h, err_var), _ = self._convert_inputs((y, no, h, err_var), {})
        self._check_range(no, h, err_var)
        x, sigma, amplitude = self._normalize(y, no, h, err_var)
        sigmas = self._levels(sigma)
        states = trajectory(self._sampler(), self._unit_power_denoiser(amplitude), x, sigmas)
        spread = ops.sqrt(1 + ops.reshape(sigmas, (sigmas.shape[0], -1, 1)) ** 2)
        return ops.reshape(
            from_pairs(states * amplitude / spread), (states.shape[0], *ops.shape(y))
        )

    def with_sampler(
        self, sampler: str, num_steps: int | None = None, start: str = "matched"
    ) -> Self:
        """Returns a copy with the same weights and another sampler."""
        return self._copy(sampler=sampler, num_steps=num_steps, start=start, name=None)

    def fit_source(
        self,
        samples: Tensor | Callable[[int], Tensor],
        snr_db: Any = DEFAULT_SNR_DB,
        *,
        objective: Objective | str | None = None,
        num_steps: int = 3000,
        batch_size: int = 1024,
        learning_rate: float = 5e-3,
        checkpoint: PathLike | None = None,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        verbose: bool = True,
    ) -> History:
        """Trains from scratch on a source's clean symbols. No channel is needed.

        A ``denoiser`` of your own is trained in place, going on from its present weights.

        Parameters
        ----------
        samples : complex array of any shape, or callable ``(count) -> array``
            The symbols, of any power. A callable is asked once, for 2^20 of them.
        snr_db : (float, float)
            Range of Es/N0 to learn.
        objective : "published" or `diffusion.Objective`, optional
            Takes the place of ``snr_db``. The published one predicts the noise at uniformly drawn
            steps of the schedule. By default all SNRs of the range count alike.
        num_steps, batch_size, learning_rate
            Settings of the Adam optimizer, whose learning rate warms up and then decays as a
            cosine. The weights' moving average is kept.
        checkpoint : path of a file, optional
            Written every 100 steps. The same call resumes from it, and removes it when done.
        callbacks : Keras callbacks
            An epoch is 100 steps.
        verbose : bool
            Show a progress bar.

        Returns
        -------
        history : dict with the mean ``"loss"`` of each epoch
        """
        if self._alphabet is not None:
            raise ValueError(
                "This receiver has a constellation, whose denoiser is exact. Leave "
                "constellation= out to learn a source from samples."
            )
        objective = choose_objective(
            objective,
            Objective(uniform_steps(self._schedule), "noise"),
            snr_db=check_snr_range(snr_db) != DEFAULT_SNR_DB,
        )
        samples = samples(_SAMPLES_FROM_CALLABLE) if callable(samples) else samples
        symbols = check_data("samples", samples).astype(np.complex128).ravel()
        power = float(np.mean(np.abs(symbols) ** 2))
        pairs = np.stack([symbols.real, symbols.imag], -1) / np.sqrt(power or 1.0)
        if self.denoiser is None:
            fit = self._denoiser._fit_anew
        else:
            fit = functools.partial(fit_samples, self.denoiser)
        history = fit(
            pairs,
            objective,
            snr_db,
            num_steps=num_steps,
            batch_size=batch_size,
            learning_rate=learning_rate,
            checkpoint=checkpoint,
            callbacks=callbacks,
            verbose=verbose,
        )
        snr_range = check_snr_range(snr_db) if objective is None else snr_range_of(objective, 0.5)
        self._record_training(power, snr_range)
        return history

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a snapshot of the constellation."""
        return self._config(
            constellation=self._alphabet and self._alphabet.get_config(),
            schedule=ops.convert_to_numpy(self._schedule).tolist(),
        )

    def _estimate(self, y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> Tensor:
        x, sigma, amplitude = self._normalize(y, no, h, err_var)
        sampler, denoiser = self._sampler(), self._unit_power_denoiser(amplitude)

        def run(x: Tensor, sigma: Tensor = sigma) -> Tensor:
            return sampler(denoiser, x, self._levels(sigma))

        size = chunk_size(self._alphabet.num_points if self._alphabet else 1)
        rows = [x, sigma] if len(sigma.shape) else [x]
        x0 = backend.map_chunks(run, rows, size, is_random=self.sampler == "ddpm")
        return ops.reshape(from_pairs(x0 * amplitude), ops.shape(y))

    def _normalize(
        self, y: Tensor, no: Tensor, h: Tensor, err_var: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Pairs ``[N, 2]`` for a unit-power source, their noise level, and the scale removed."""
        power = self._learned_power() if self._alphabet is None else self._alphabet.power()
        y, no = zero_force(y, no, h, err_var, power)
        amplitude = ops.sqrt(power)
        x = ops.reshape(to_pairs(y), (-1, 2)) / amplitude
        if self.start == "last":
            sigma = ops.cast(self._schedule[-1], self._rdtype)
            return x * ops.sqrt(1 + sigma**2), sigma, amplitude  # x_T = y
        sigma = ops.sqrt(no / (2 * power))
        # One level for all symbols needs one time embedding, not one for each.
        is_shared = all(size == 1 for size in sigma.shape)
        return x, ops.reshape(sigma, ()) if is_shared else per_symbol(sigma, y), amplitude

    def _check_range(self, no: Tensor, h: Tensor, err_var: Tensor) -> None:
        if self._alphabet is None:
            # A chain that starts at its last step runs through the same levels at any SNR.
            self._warn_outside_training(None if self.start == "last" else no, h, err_var)

    def _levels(self, sigma: Tensor) -> Tensor:
        if self.sampler == "mean":
            return ops.stack([sigma, ops.zeros_like(sigma)])
        return noise_levels(self._schedule, self.num_steps, sigma)

    def _sampler(self) -> Sampler:
        if (self.sampler, self.start) == ("ddpm", "last"):
            return functools.partial(ddpm, variance="forward")
        return SAMPLERS[self.sampler]

    def _unit_power_denoiser(self, amplitude: Tensor) -> Denoiser:
        if self.denoiser is not None:
            return lambda x, sigma, _: backend.recomputed(self._own)(x, sigma + 0 * x[:, :1], None)
        if self._alphabet is None:
            return lambda x, sigma, _: backend.recomputed(self._denoiser._denoise)(x, sigma)
        known = to_pairs(self._alphabet.points()) / amplitude, self._alphabet.log_prior()
        return lambda x, sigma, _: backend.recomputed(mean_of_points)(x, sigma, *known)
