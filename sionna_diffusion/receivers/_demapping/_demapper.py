"""The diffusion demapper: calibrated LLRs for a link that it learns."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_integer, check_snr_range
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._tensors import to_numpy, to_pairs, to_tensor
from sionna_diffusion.core._types import History, PathLike, Tensor
from sionna_diffusion.diffusion._training import check_training, train
from sionna_diffusion.receivers._demapping._gaussian_fit import fit_gaussians
from sionna_diffusion.receivers._demapping._linear_equalizer import LinearEqualizer
from sionna_diffusion.receivers._demapping._linear_fit import fit_equalizer
from sionna_diffusion.receivers._demapping._link_data import LinkData, LinkSampler
from sionna_diffusion.receivers._demapping._link_survey import choose_memory
from sionna_diffusion.receivers._demapping._logit_network import LogitNetwork
from sionna_diffusion.receivers._demapping._neighbour_features import (
    neighbour_features,
    num_decided,
    num_neighbour_features,
)
from sionna_diffusion.receivers._demapping._point_demapper import PointDemapper, normalize
from sionna_diffusion.receivers._demapping._windows import Examples

_NUM_STEPS = 2500
_MAX_PASSES = 50
#: Windows that are cut short in training, since one long recording has hardly any ends of rows.
_CUT_SHARE = 0.03
#: The log-likelihood by which a network must lead on the held-out symbols, beyond chance.
_MIN_LEAD = 5.0


@register
class DiffusionDemapper(PointDemapper):
    """Replaces Sionna's ``Demapper`` on links whose distortion is not Gaussian noise.

    A denoiser, conditioned on the noise level, gives the posterior of the constellation points.
    The marginals of that posterior are the LLRs, and its mean is the denoised symbol. Until it
    is trained, it equals Sionna's APP demapper.

    Parameters
    ----------
    constellation_type : "qam" or "pam"
    num_bits_per_symbol : int, at most 12
    constellation : Sionna ``Constellation`` or [2^num_bits_per_symbol] complex points
        Give this in place of ``constellation_type`` and ``num_bits_per_symbol``.
    hard_out : bool
        Return bits rather than LLRs.
    memory : int, at most 64, optional
        How many neighbouring symbols it sees on each side, along the last axis. If this is not 0,
        it starts from the widely linear equalizer that fits the link best. By default it is 0
        until a fit finds echoes, which then sets it.
    num_units, num_layers : int
        Width and number of the hidden layers.

    Input
    -----
    y : [..., n], complex
        ``h * x + noise``, or an equalizer's ``x_hat``.
    no : float or aligned with the leading axes of ``y``
        Variance of the noise alone, or an equalizer's ``no_eff``. A shape that fits only the last
        axes of ``y`` is aligned with those, as in Sionna's ``Demapper``.
    h : complex, aligned likewise, optional
        The flat gain of each symbol.
    err_var : real, aligned likewise, optional
        Variance of the error in ``h``.
    prior : [num_bits_per_symbol] or [..., n, num_bits_per_symbol], optional
        LLRs of the bits from elsewhere, such as a decoder. As in Sionna, the output includes them.
        Pass it by name, since a third positional input is read as ``h`` if it could be one.

    Output
    ------
    llr : [..., n * num_bits_per_symbol], ``ln P(1) / P(0)``

    Examples
    --------
    >>> demapper = sd.DiffusionDemapper.from_pretrained("impaired-64qam")
    >>> tuple(demapper(np.zeros((8, 100), complex), 0.01).shape)
    (8, 600)
    """

    _IF_ABSENT: ClassVar = {"memory": 0}

    def __init__(
        self,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        *,
        num_units: int = 64,
        num_layers: int = 3,
        memory: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            constellation_type,
            num_bits_per_symbol,
            constellation,
            hard_out,
            0 if memory is None else memory,
            **kwargs,
        )
        self.num_units = check_integer("num_units", num_units)
        self.num_layers = check_integer("num_layers", num_layers)
        self._chooses_memory, self._is_in_a_graph = memory is None, False
        sizes = self._alphabet.num_points, self.num_units, self.num_layers
        self._network = LogitNetwork(*sizes, trainable=self.trainable)
        if self.memory:
            self._add_memory()
        # Kept for DiffusionShaper, and not saved.
        self._link: LinkSampler | None = None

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
        """Trains from scratch by sending random symbols through a link. It needs no gradient.

        Parameters
        ----------
        link : callable ``(x, no)``
            Gets symbols of ``shape`` and a scalar ``no``, both tensors. Returns ``y``,
            ``(y, h)`` or ``(y, h, err_var)``, or a dict of the demapper's inputs, such as
            ``{"y": x_hat, "no": no_eff}`` after an equalizer.
        snr_db : (float, float)
            Range of Es/N0 to learn.
        shape : tuple of int
            Shape of ``x``. With ``memory``, its last axis is time.
        num_symbols : int
            Symbols to send in all, in at least 32 calls.

        The other arguments and the result are those of `DiffusionReceiver.fit_source`.
        """
        check_training(num_steps, learning_rate)
        snr_range = check_snr_range(snr_db)
        runnable = LinkSampler(link, shape, self.precision)
        return self._fit(
            *self._sample(runnable, snr_range, num_symbols),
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
        """Trains from scratch on the sent constellation points ``x`` and what was received.

        ``y``, ``no``, ``h`` and ``err_var`` are as in a call, and ``y`` may have any scale and
        phase. The default ``num_steps`` is 50 passes over the data, from 200 to 2500 steps. The
        other arguments and the result are those of `DiffusionReceiver.fit_source`.
        """
        data, row_length = self._read(x, y, no, h, err_var)
        if num_steps is None:
            steps_for_passes = _MAX_PASSES * len(data.y) // check_integer("batch_size", batch_size)
            num_steps = min(max(steps_for_passes, 200), _NUM_STEPS)
        return self._fit(
            data,
            row_length,
            None,
            num_steps,
            batch_size,
            task={},
            learning_rate=learning_rate,
            checkpoint=checkpoint,
            callbacks=callbacks,
            verbose=verbose,
        )

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with the memory that a fit has chosen."""
        return super().get_config() | {"memory": None if self._chooses_memory else self.memory}

    def _add_memory(self) -> None:
        self._network.add_context(num_neighbour_features(self.memory))
        self._equalizer = LinearEqualizer(self.memory, 1 + num_decided(self.memory))

    def _evidence(self, *inputs: Tensor) -> list[Tensor]:
        if not backend.RECOMPILES and not backend.is_eager():
            self._is_in_a_graph = True
        return super()._evidence(*inputs)

    def _memory_for(self, data: LinkData, row_length: int) -> int:
        if not self._chooses_memory:
            return self.memory
        memory = choose_memory(data, self._alphabet.to_numpy()[0], row_length)
        if memory and self._is_in_a_graph:
            raise ValueError(
                "The link has echoes, but a compiled function already holds this demapper without "
                f"memory. Build it with memory={memory}, or fit it before you compile."
            )
        return memory

    def _logits(self, windows: Tensor, points: Tensor, log_prior: Tensor) -> Tensor:
        if not self.memory:
            return self._network.logits(windows, points) + log_prior
        equalized = self._equalizer.equalize(windows)
        symbols = ops.transpose(ops.concatenate([equalized.estimates[0], equalized.variance], 0))
        observations = ops.concatenate([symbols, windows[:, 3 * self._equalizer.width :]], 1)
        context = neighbour_features(equalized, self._network.centroids(points), log_prior)
        return self._network.logits(observations, points, ops.cast(context, "float32")) + log_prior

    def _fit_start(self, examples: Examples, positions: np.ndarray) -> np.ndarray:
        """Sets all that has a closed form, and returns noise variances that the network meets."""
        points, sample = self._alphabet.to_numpy()[0], positions[: 2**19]
        if self.memory:
            fit = fit_equalizer(self._equalizer, examples, positions, points)
            windows = examples.windows(examples.with_whole_window(sample)[: 2**14])
            equalized = self._equalizer.equalize(to_tensor("windows", windows, self.precision))
            no = to_numpy(equalized.variance)
        else:
            z, no = examples.observations[sample, :2] @ [1, 1j], examples.observations[sample, 2]
            fit = fit_gaussians(points, examples.indices[sample], z, no)
        self._network.set_clouds(fit, points)
        return no

    def _fit(
        self,
        data: LinkData,
        row_length: int,
        link: LinkSampler | None,
        num_steps: int,
        batch_size: int,
        task: dict[str, Any],
        **options: Any,
    ) -> History:
        batch_size = check_integer("batch_size", batch_size)
        memory = self._memory_for(data, row_length)
        model, examples = self._prepare_fit(data, row_length, memory)
        # Held-out symbols choose the weights, so that little data cannot be overfitted.
        held_out, kept = examples.split(np.random.default_rng(draw_seed()))
        model._network.prepare_training(model._fit_start(examples, kept))

        pairs, num_points = to_pairs(model._alphabet.points()), self._alphabet.num_points
        log_prior = ops.expand_dims(model._alphabet.log_prior(), -1)

        def losses(windows: Tensor, indices: Tensor) -> Tensor:
            log_posteriors = normalize(model._logits(windows, pairs, log_prior))
            return -log_posteriors * ops.one_hot(indices, num_points, axis=0)

        validation = examples.windows(held_out), data.indices[held_out]

        def held_out_losses() -> np.ndarray:
            with backend.no_gradients():
                return to_numpy(ops.sum(losses(*map(ops.convert_to_tensor, validation)), axis=0))

        def draw_batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            positions = kept[rng.integers(len(kept), size=batch_size)]
            cuts = rng.integers(-memory, memory + 1, batch_size)
            cuts *= rng.random(batch_size) < _CUT_SHARE
            return examples.windows(positions, cuts), data.indices[positions]

        task = task | {"batch_size": batch_size, "num_symbols": len(examples)}
        at_start = held_out_losses() if memory else None
        history = train(
            model,
            lambda *batch: ops.mean(losses(*batch)) * num_points,
            draw_batch,
            num_steps=num_steps,
            task=task | ({"memory": memory} if memory else {}),
            validation=validation,
            **options,
        )
        # With so many inputs a network can lead by luck. The equalizer alone is then the safer.
        if at_start is not None and not _is_clear_lead(at_start - held_out_losses()):
            record, model = model._record, model._untrained_twin()
            model._record_training(record[0], record[1:])
            model._fit_start(examples, np.arange(len(examples)))
        if memory != self.memory:
            self.memory, self._chooses_memory, self._llrs = memory, False, self._new_graph()
            self._add_memory()
        self.set_weights(model.get_weights())
        self._link = link
        return history


def _is_clear_lead(leads: np.ndarray) -> bool:
    """Whether these gains in log-likelihood, one for each symbol, exceed two standard errors."""
    return bool(leads.sum() > _MIN_LEAD + 2 * leads.std() * len(leads) ** 0.5)
