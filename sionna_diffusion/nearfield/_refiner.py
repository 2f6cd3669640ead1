"""The diffusion model that refines a first channel estimate."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import keras

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_snr_range
from sionna_diffusion.core._layer import own_classes, register
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._networks import OwnPictureNetwork, restored_on_failure
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import nonzero, to_numpy
from sionna_diffusion.core._types import History, PathLike, Tensor
from sionna_diffusion.diffusion import Objective, UNet, noise_levels
from sionna_diffusion.diffusion._objective import choose_objective, settings_of
from sionna_diffusion.diffusion._samplers import SAMPLERS, check_sampler
from sionna_diffusion.diffusion._training import check_training
from sionna_diffusion.nearfield._channel_data import channel_batches, collect_examples
from sionna_diffusion.nearfield._delays import delay_basis, symmetrized
from sionna_diffusion.nearfield._denoiser import VIEWS, Conditioning, OneStep
from sionna_diffusion.nearfield._estimator import Batch, Estimator
from sionna_diffusion.nearfield._first_stage import FirstStage, is_same_array
from sionna_diffusion.nearfield._refiner_fit import (
    DEFAULT_OBJECTIVE,
    PUBLISHED_OBJECTIVE,
    SCHEDULE,
    Task,
    fit_network,
)
from sionna_diffusion.nearfield._rounds import Rounds
from sionna_diffusion.nearfield._solve import MAX_DELAYS

_COMPACT_NETWORK = {
    "num_channels": 16,
    "multipliers": [1, 2, 2],
    "num_blocks": 1,
    "attention_levels": [],
    "kernel_size": [3, 1],
    "strides": [2, 1],
    "num_groups": 0,
    "dropout": 0.0,
}
_ROUNDS_NETWORK = _COMPACT_NETWORK | {"multipliers": [1, 2]}
#: The residual finds delays that the first stage missed, but is mostly noise.
_RESIDUAL_WEIGHT = 0.25
#: Energy of one antenna's row in the angle-delay domain, whatever the number of subcarriers.
_ROW_ENERGY = 256
#: Over the first stage, for each subcarrier. On few of them, a network expects more than it gets.
_MOST_GAIN = 4


class _Problem(NamedTuple):
    """A batch in the network's coordinates: ``h = unit * coordinates @ basis``."""

    conditioning: Conditioning
    basis: Split | None
    unit: Tensor
    #: The mean squared error of leaving out all that lies outside the basis.
    truncation: Tensor
    #: The measurements within the basis.
    measured: Split
    least_error: Tensor


def _as_float32_pairs(x: Split) -> Tensor:
    return ops.cast(x.pairs(), "float32")


@register
class DiffusionRefiner(Estimator, LearnedBlock):
    """Runs a first estimator, and refines its estimate with a learned prior of the channel.

    This is the method of "Near-Field Channel Estimation for XL-MIMO: A Deep Generative Model Guided
    by Side Information". By default the network sees the measurements as well as the first
    estimate, and returns the posterior mean with no reverse diffusion. ``conditioning="estimate"``
    with ``sampler="ddpm"`` or ``"ddim"`` is the published form.

    Parameters
    ----------
    estimator : `PolarSOMP`, `OffGridEstimator`, or callable ``(y, no) -> h_hat``
        The first stage. Train the refiner behind the same kind of estimator that you will use.
        Your own gets tensors ``y`` ``[n, rows, num_subcarriers]`` and ``no`` ``[n]``, and may also
        return ``(h_hat, err_var)``. The refiner can be saved only if it is a Keras layer.
    sampler : "mean", "ddpm" or "ddim"
        A sample has about twice the squared error of the mean.
    num_steps : int, optional
        Network calls of ``"ddpm"`` and ``"ddim"``; by default all 1000 of the linear schedule.
    conditioning : "measurements" or "estimate"
        Whether the network sees the first stage's residual beside its estimate.
    domain : "angle-delay" or "antenna-subcarrier"
        The axes of the two-dimensional picture of the channel that the network works on. The second
        is the paper's, and needs a GPU.
    num_delays : int
        Width of the angle-delay picture: two to three columns for each distinct delay, at most 128.
        The delays are found anew for each channel, among at most 4096 subcarriers.
    num_rounds : int, optional
        In each round, the network predicts a prior for this particular channel, which is then
        combined with the measurements. The default is 3, and 0 for the paper's ``conditioning`` or
        ``domain``. With 0, the network corrects the first estimate once, which is faster and levels
        off at a high SNR or on wide clusters.
    network : dict or Keras layer ``(x, sigma, conditioning=None) -> like x``, optional
        Options of `diffusion.UNet`; ``{}`` gives the published size. The default is compact. Your
        own network gets a picture ``[n, num_ant, delays or subcarriers, channels]`` of features,
        and ``sigma`` ``[n, 1, 1, 1]``. A learned linear map turns its output into the correction.
    combiner, carrier_frequency, positions : optional
        As for `PolarSOMP`. Our estimators know them. Your own needs ``combiner``, and the other
        two unless the array is a half-wavelength line. Only the rounds use the array's shape.

    Input
    -----
    y : [..., num_pilots * num_rf_chains, num_subcarriers], complex
    no : float, or one for each channel

    Output
    ------
    h_hat : [..., num_ant, num_subcarriers], complex
    err_var : the same shape, real, and constant over each channel
        The error that the network predicts for itself, or the power of the residual that noise does
        not explain, whichever is greater.

    Examples
    --------
    >>> somp = sd.PolarSOMP(sd.HybridCombiner(256, 16, 8), 28e9)
    >>> refiner = sd.DiffusionRefiner.from_pretrained("near-field-256", estimator=somp)
    >>> h = 16 * sd.nearfield.steering_vectors(256, 28e9, [20.0], [18.0]) * np.ones(256)
    >>> y = somp.combiner(h, 0.5)
    >>> bool(sd.evaluation.nmse(h, refiner(y, 0.5)[0]) < sd.evaluation.nmse(h, somp(y, 0.5)[0]) / 4)
    True
    """

    _UNTRAINED = "call fit_channels, or use from_pretrained."
    _IF_ABSENT: ClassVar = {"num_rounds": 0}

    def __init__(
        self,
        estimator: Any,
        sampler: str = "mean",
        num_steps: int | None = None,
        *,
        conditioning: str = "measurements",
        domain: str = "angle-delay",
        num_delays: int = 16,
        num_rounds: int | None = None,
        network: Mapping[str, Any] | keras.Layer | None = None,
        combiner: Any = None,
        carrier_frequency: float | None = None,
        positions: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._stage = FirstStage(estimator, combiner, carrier_frequency, positions)
        self.estimator = estimator
        self._attach(self._stage.combiner, self._stage.array)
        self.sampler, self.num_steps = check_sampler(sampler, num_steps)
        self.conditioning = check_choice("conditioning", conditioning, ("measurements", "estimate"))
        self.domain = check_choice("domain", domain, VIEWS)
        self.num_delays = check_integer("num_delays", num_delays, 1, MAX_DELAYS)
        if num_rounds is None:
            num_rounds = 3 * (conditioning == "measurements" and domain == "angle-delay")
        self.num_rounds = check_integer("num_rounds", num_rounds, 0, 8)
        if self.num_rounds and domain != "angle-delay":
            raise ValueError(f"num_rounds is {num_rounds}, but domain={domain!r} needs 0.")
        self._method: Rounds | OneStep = OneStep(domain, self._num_ant)
        if self.num_rounds:
            self._method = Rounds(self.num_rounds, self._array)
        self._gram = self._method.gram(self._model.sensing)
        self._graph: Callable[..., Tensor]
        if isinstance(network, keras.Layer):
            self.network = network
            shape = self._method.num_rows, self.num_delays, self._method.num_features
            self._graph = OwnPictureNetwork(self, network, shape, self._method.num_outputs)
        elif isinstance(network, Mapping | None):
            compact = _ROUNDS_NETWORK if self.num_rounds else _COMPACT_NETWORK
            options = compact if network is None else dict(network)
            self._network = self._make_network(**options, trainable=self.trainable)
            self._graph = self._network._graph
        else:
            raise ValueError(
                f"network is a {type(network).__name__}; use a Keras layer, or a dict of UNet's "
                "options."
            )
        self._has_own_network = isinstance(network, keras.Layer)
        self._sensing = Split.constant(self._model.sensing, self._rdtype)
        self._sigmas = ops.cast(noise_levels(SCHEDULE, self.num_steps), "float32")

    @property
    def combiner(self) -> Any:
        """The first stage's combiner."""
        return self._stage.combiner

    def with_sampler(self, sampler: str, num_steps: int | None = None) -> Self:
        """Returns a copy with the same weights and another sampler."""
        return self._copy(estimator=self.estimator, sampler=sampler, num_steps=num_steps, name=None)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with every option of the network spelled out."""
        # Our estimators bring their own array, so that another can take their place.
        names = "combiner", "carrier_frequency", "positions"
        given: dict[str, Any] = dict.fromkeys(names if self._stage.is_ours else ())
        if not self._has_own_network:
            network = self._network.get_config()
            given["network"] = {name: network[name] for name in _COMPACT_NETWORK}
        return self._config(**given)

    def save(self, path: PathLike) -> None:
        """Writes the layer to a ``.keras`` file, if its first stage is a Keras layer."""
        if not isinstance(self.estimator, keras.Layer):
            raise ValueError("estimator is no Keras layer, so use save_weights and load_weights.")
        super().save(path)

    def _references(self) -> dict[str, Any]:
        found = super()._references()
        return {k: v for k, v in found.items() if k != "combiner" or not self._stage.is_ours}

    def _copy(self, **changes: Any) -> Self:
        """A first stage that is given keeps its own weights."""
        with own_classes(self):
            copy = self.from_config(self.get_config() | changes)
        for new, old in zip(copy._refining_weights(), self._refining_weights(), strict=True):
            new.assign(to_numpy(old))
        copy._read_training_record()
        return copy

    def _refining_weights(self) -> list[Any]:
        others = {id(w) for w in getattr(self.estimator, "weights", ())}
        return [w for w in self.weights if id(w) not in others]

    def fit_channels(
        self,
        channels: Any,
        snr_db: Any = (-5.0, 15.0),
        *,
        objective: Objective | str | None = None,
        resource_grid: Any = None,
        estimators: Sequence[Any] = (),
        num_examples: int = 1024,
        num_steps: int = 2000,
        batch_size: int = 4,
        learning_rate: float = 5e-3,
        **options: Any,
    ) -> History:
        """Trains from scratch to refine the first estimator's results on these channels.

        A ``network`` of your own is trained in place, going on from its present weights.

        Parameters
        ----------
        channels : Sionna ``ChannelModel``, array, or callable ``(count) -> array``
            Arrays are ``[..., num_ant, num_subcarriers]`` or have Sionna's seven axes. Each
            channel is scaled to unit power. For ``estimators`` of several arrays, give a list with
            a model or a callable for each; every step then takes a batch of each.
        snr_db : (float, float)
            Range of a channel's mean power over ``no``.
        objective : "published" or `diffusion.Objective`, optional
            The published one predicts the noise at uniformly drawn steps. The default spends most
            of the training on the posterior mean.
        resource_grid : Sionna ``ResourceGrid``
            The subcarriers on which to evaluate ``channels``, if it is a channel model.
        estimators : first stages, optional
            To train on several combiners in turn. The default is this layer's own.
        num_examples : int
            How many noisy channels are run through the first stage to make the training set; at
            most 16 GiB of them.
        num_steps, batch_size, learning_rate, options
            As for `DiffusionReceiver.fit_source`. The history is returned as there.
        """
        snr_range, batch_size = check_snr_range(snr_db), check_integer("batch_size", batch_size)
        task = {"snr_db": snr_range, "batch_size": batch_size, "conditioning": self.conditioning}
        task["num_examples"] = check_integer("num_examples", num_examples)
        if self.num_rounds:
            task["num_rounds"], options = self.num_rounds, {"optimizer": "muon"} | options
        check_training(num_steps, learning_rate, options)
        chosen = choose_objective(objective, PUBLISHED_OBJECTIVE)
        if chosen is not None and chosen.fading_share is not None:
            raise ValueError("objective has a fading_share, but the refiner's noise is white.")
        twins = [self._twin(estimator) for estimator in estimators or [self.estimator]]
        groups = [(channels, twins)]
        if isinstance(channels, list | tuple) and any(map(callable, channels)):
            check_integer("The length of channels", len(channels), len(twins), len(twins))
            groups = [(source, [twin]) for source, twin in zip(channels, twins, strict=True)]
        elif not all(is_same_array(twin._array, twins[0]._array) for twin in twins):
            raise ValueError("estimators have different arrays; give a list of channels for them.")
        examples = [
            collect_examples(
                [functools.partial(twin._example, index) for index, twin in enumerate(some)],
                channel_batches(source, resource_grid, some[0]._num_ant),
                snr_range,
                math.ceil(num_examples / len(groups)),
                options.get("verbose", True),
            )
            for source, some in groups
        ]
        layer, graph = self, self._graph
        if not self._has_own_network:
            layer = self._make_network(**self.get_config()["network"])
            graph = layer._graph
        tasks = [
            Task(
                functools.partial(some[0]._method, graph),
                ops.concatenate([t._gram for t in some]),
                data,
            )
            for (_, some), data in zip(groups, examples, strict=True)
        ]
        with restored_on_failure(layer):
            history = fit_network(
                layer,
                tasks,
                chosen or DEFAULT_OBJECTIVE,
                batch_size,
                num_steps=num_steps,
                learning_rate=learning_rate,
                task=task | (settings_of(chosen) if chosen else {}),
                **options,
            )
        if not self._has_own_network:
            self._network.set_weights(layer.get_weights())
        self._record_training(1.0, snr_range)
        return history

    def _twin(self, estimator: Any) -> "DiffusionRefiner":
        """A refiner of which only the coordinates are used, in single precision."""
        names = ["conditioning", "domain", "num_delays", "num_rounds"]
        if not isinstance(estimator, Estimator) or estimator is self.estimator:
            names += ["combiner", "carrier_frequency", "positions"]
        view = {name: getattr(self, name) for name in names}
        return DiffusionRefiner(estimator, **view, precision="single")

    def _make_network(self, **options: Any) -> UNet:
        return UNet(self._method.num_features, self._method.num_outputs, **options)

    def _example(self, index: int, h: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        """Clean channels in the network's coordinates, ``index`` for each, and conditioning."""
        batch = self._prepare(self._convert("y", self.combiner(h, no)), no)
        problem = self._pose(batch)
        clean = Split.of(h).scaled(1 / batch.scale)
        clean = clean if problem.basis is None else clean.inner(problem.basis)
        x0 = _as_float32_pairs(clean.scaled(1 / problem.unit))
        return x0, ops.full((len(h),), index, "float32"), *problem.conditioning

    def _estimate(self, batch: Batch) -> tuple[Split, Tensor]:
        y, no = batch.y, batch.no
        signal_power = ops.relu(1 - no) * (y.shape[1] / self._num_ant / self._model.gain)
        self._warn_outside_training(no / (signal_power + 1e-20))
        problem = self._pose(batch)
        if self.sampler == "mean":
            x0, error = backend.recomputed(self._sample)(*problem.conditioning)
        else:
            x0, error = backend.call_with_loops(self._sample, *problem.conditioning)
        h_hat = Split.from_pairs(ops.cast(x0, self._rdtype)).scaled(problem.unit)
        error = ops.cast(error, self._rdtype) * problem.unit**2 * (h_hat.shape[2] / y.shape[2])
        residual = problem.measured - self._sensing.matmul(h_hat)
        error = ops.maximum(error, self._misfit(residual, no, h_hat.shape[2]) / y.shape[2])
        if problem.basis is not None:
            h_hat = h_hat.matmul(problem.basis)
        return h_hat, ops.maximum(error + problem.truncation, problem.least_error)

    def _misfit(self, residual: Split, no: Tensor, num_columns: int) -> Tensor:
        """The error at an antenna, summed over the columns, that ``residual`` gives away."""
        entries = residual.shape[1] * num_columns
        energy = ops.sum(residual.abs2(), (1, 2), keepdims=True)
        # Beyond what noise alone would leave, by three of its standard deviations.
        excess = ops.relu(energy - no * (entries + 3 * math.sqrt(entries)))
        return excess / (self._model.gain * self._num_ant)

    def _pose(self, batch: Batch) -> _Problem:
        """Runs the first stage, and moves its estimate and residual to the network's domain."""
        y, no = batch.y, batch.no
        estimate, error, first_error = self._stage(batch, self.precision)
        unit = ops.sqrt(nonzero(ops.mean(estimate.abs2(), (1, 2), keepdims=True)))
        num_subcarriers, gain = y.shape[2], self._model.gain
        is_measured = self.conditioning == "measurements"

        basis, truncation = None, ops.zeros_like(no)
        if self.domain == "angle-delay":
            fitted = self._sensing.matmul(estimate)
            evidence = fitted + (y - fitted).scaled(_RESIDUAL_WEIGHT) if is_measured else estimate
            basis = delay_basis(evidence, self.num_delays)
            basis = symmetrized(basis) if self.num_rounds else basis
            inside = y.inner(basis)
            outside = self._misfit(y - inside.matmul(basis), no, num_subcarriers - basis.shape[1])
            truncation = outside / num_subcarriers
            y, estimate = inside, estimate.inner(basis)
            unit = unit * math.sqrt(num_subcarriers / _ROW_ENERGY)

        residual = (y - self._sensing.matmul(estimate)).scaled(is_measured / gain)
        residual = self._sensing.adjoint().matmul(residual)
        scattered = self._model.crosstalk * first_error * (num_subcarriers / y.shape[2])
        scattered *= not self.num_rounds  # Their solve removes the crosstalk.
        precision = is_measured / ((no / gain + scattered) / unit**2 + 1e-6)
        first, second = (_as_float32_pairs(x.scaled(1 / unit)) for x in (estimate, residual))
        conditioning = Conditioning(first, second, ops.cast(precision, "float32"))
        return _Problem(
            conditioning, basis, unit, truncation, y, error / (_MOST_GAIN * num_subcarriers)
        )

    def _sample(self, *conditioning: Tensor) -> tuple[Tensor, Tensor]:
        estimate = functools.partial(
            self._method, self._graph, self._gram, Conditioning(*conditioning)
        )
        # At the top level the state says nothing, so this is the mean given the conditioning.
        mean, error = estimate(conditioning[0], self._sigmas[0])
        if self.sampler == "mean":
            return mean, error
        start = self._sigmas[0] * backend.normal_like(mean)
        sample = SAMPLERS[self.sampler](
            lambda x, sigma, _: estimate(x, sigma)[0], start, self._sigmas
        )
        return sample, error + 2 * ops.mean(ops.square(sample - mean), (1, 2, 3))[:, None, None]
