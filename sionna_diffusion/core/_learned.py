"""The base of layers that learn: shipped weights, and warnings outside what was learned."""

import math
from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, modules, settings
from sionna_diffusion.core._checks import MAX_SNR_DB
from sionna_diffusion.core._isolation import building, isolated
from sionna_diffusion.core._layer import Block, own_classes
from sionna_diffusion.core._path_loss import GAIN_TOLERANCE, path_gain
from sionna_diffusion.core._pretrained import pretrained_path
from sionna_diffusion.core._tensors import nonzero
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.core._warnings import warn

_TOLERANCE_DB = 0.5


class LearnedBlock(Block):
    """A block that remembers the noise variances it was trained on, and warns once outside."""

    #: What the warning says about an untrained layer.
    _UNTRAINED = ""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # Signal power, lowest and highest SNR in dB. A power of 0 means untrained.
        self._training_record = self._add_constant("training_record", np.zeros(3))
        self._last_record: tuple[float, float, float] = (0.0, 0.0, 0.0)
        self._has_warned = False

    @classmethod
    def from_pretrained(cls, name: str, **options: Any) -> Self:
        """Loads the shipped model ``name``; ``options`` override its constructor's arguments."""
        with building(settings.check_device(options.get("device"))):
            saved = keras.saving.load_model(pretrained_path(cls.__name__, name))
        return saved._copy(**{"precision": None, "name": None} | options)

    @property
    def trained_snr_db(self) -> tuple[float, float] | None:
        """The lowest and highest Es/N0 seen in training, or None before it."""
        power, low, high = self._record
        return (low, high) if power > 0 else None

    def set_weights(self, weights: list[np.ndarray]) -> None:
        """Sets all weights, and with them the trained range."""
        super().set_weights(weights)
        self._read_training_record()

    def load_own_variables(self, store: Any) -> None:
        """Loads this layer's weights, and with them the trained range."""
        super().load_own_variables(store)
        self._read_training_record()

    def _add_trainable(self, name: str, shape: Sequence[int], initializer: Any = "zeros") -> Tensor:
        return self.add_weight(shape=tuple(shape), initializer=initializer, name=name)

    def _add_constant(self, name: str, value: np.ndarray) -> Tensor:
        """A saved weight that training sets directly, not by gradients."""
        weight = self.add_weight(shape=value.shape, initializer="zeros", trainable=False, name=name)
        weight.assign(value.astype(np.float32))
        return weight

    @isolated
    def _untrained_twin(self, **changes: Any) -> Self:
        """A fresh layer to train, so that a run that fails leaves this one as it was."""
        changes |= {"precision": "single", "trainable": True}
        return self.from_config(self.get_config() | changes)

    @isolated
    def _copy(self, **changes: Any) -> Self:
        with own_classes(self):
            copy = self.from_config(self.get_config() | changes)
        copy.set_weights(self.get_weights())
        return copy

    def _record_training(self, power: float, snr_db: tuple[float, float]) -> None:
        self._training_record.assign(np.array([power, *snr_db], np.float32))
        self._read_training_record()

    def _learned_power(self) -> Tensor:
        """The signal power seen in training, or 1 before it."""
        return nonzero(keras.ops.cast(self._training_record[0], self._rdtype))

    @property
    def _record(self) -> tuple[float, float, float]:
        """The record as it is now, since a parent or a checkpoint may restore it unannounced."""
        stored = modules.stored_value(self._training_record)
        # A call that PyTorch compiles cannot read weights, and takes the last copy.
        if stored is not None and (record := tuple(stored.tolist())) != self._last_record:
            self._last_record, self._has_warned = record, False
        return self._last_record

    def _read_training_record(self) -> None:
        self._last_record, self._has_warned = self._record, False

    def _warn_outside_training(self, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> None:
        """Judges the SNR at the receiver, behind the gains ``h`` if there are any."""
        power, low, high = self._record
        if self._has_warned:
            return
        if power == 0:
            self._warn_if_untrained()
            return
        levels = None if no is None else backend.known_value(no)
        if levels is None or levels.size == 0:
            return
        gains, doubts = (None if t is None else backend.known_value(t) for t in (h, err_var))
        if h is not None and (gains is None or gains.size == 0):
            return
        gain, tolerance_db = path_gain(levels, gains, doubts), _TOLERANCE_DB
        if gain is not None:
            levels, tolerance_db = levels / (gain + 1e-100), 10 * math.log10(GAIN_TOLERANCE)
        # The median, since after an equalizer a few symbols are always in a deep fade.
        median = float(np.median(levels))
        snr_db = 10 * math.log10(power / median) if median > 0 else math.inf
        if not low - tolerance_db <= snr_db <= high + tolerance_db:
            advice = "Fit it on a range that covers this SNR."
            if abs(snr_db) > MAX_SNR_DB:
                advice = "Check that no is the variance of the noise at the scale of the signal."
            self._warn(
                f"was trained from {low:.1f} to {high:.1f} dB and is called at {snr_db:.1f} dB, "
                f"outside its trained range. {advice}"
            )

    @backend.untraced
    def _warn_if_untrained(self) -> None:
        if self._record[0] == 0:  # A compiled call may have seen an old copy of the record.
            self._warn(f"is untrained: {self._UNTRAINED}")

    @backend.untraced
    def _warn(self, message: str) -> None:
        self._has_warned = True
        warn(f"{type(self).__name__} {message}")
