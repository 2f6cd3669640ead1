"""The one trainer: ``keras.Model.fit`` with a moving average of the weights."""

import inspect
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import keras
import numpy as np
from tqdm.auto import tqdm

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_choice, check_integer, check_positive
from sionna_diffusion.core._isolation import isolated_training
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._random import draw_seed, preserved_generators
from sionna_diffusion.core._types import History, PathLike, Tensor
from sionna_diffusion.diffusion._checkpoint import Batch, Checkpoint, TrainingState

_STEPS_PER_EPOCH = 100
#: Tracing a step takes TensorFlow as long as this many eager ones.
_MAX_EAGER_STEPS = 20


class _Model(keras.Model):
    """Presents a layer and its loss as a model that ``fit`` accepts."""

    def __init__(self, layer: keras.Layer, loss: Callable[..., Tensor]) -> None:
        super().__init__(name="loss")
        self.layer = layer
        self._loss_of_batch = loss
        self.built = True

    def _initialize_ddp(self) -> None:
        """Keras would wait for all processes of a user's PyTorch job, which may not be fitting."""

    def call(self, batch: Sequence[Tensor]) -> Tensor:
        return self._loss_of_batch(*batch)

    def compute_loss(
        self, x: Any, y: Any, y_pred: Any, sample_weight: Any, training: bool
    ) -> Tensor:
        return y_pred

    def snapshot(self) -> list[np.ndarray]:
        """The trainable weights."""
        return [variable.numpy() for variable in self.trainable_variables]

    def restore(self, values: Sequence[np.ndarray]) -> None:
        """Returns to a `snapshot`. An empty one changes nothing."""
        for variable, value in zip(self.trainable_variables, values, strict=False):
            variable.assign(value)


class _Supervisor(keras.callbacks.Callback):
    """Ends the run on its last step, and after each epoch validates, saves and reports."""

    def __init__(
        self,
        state: TrainingState,
        num_steps: int,
        validation: Batch | None,
        checkpoint: Checkpoint | None,
        progress: tqdm,
    ) -> None:
        super().__init__()
        self._state, self._num_steps = state, num_steps
        self._validation, self._checkpoint, self._progress = validation, checkpoint, progress

    def on_train_begin(self, logs: Any = None) -> None:
        self.keep_if_best()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._state.step += 1
        self._progress.update()
        if self._state.step >= self._num_steps:
            self.model.stop_training = True

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        loss = float(logs["loss"])
        if not math.isfinite(loss):
            raise FloatingPointError(
                f"The loss became {loss} by step {self._state.step}; lower learning_rate."
            )
        self._state.losses.append(loss)
        self.keep_if_best()
        if self._checkpoint is not None:
            self._checkpoint.save(self._state)
        self._progress.set_postfix(loss=f"{loss:.4f}", refresh=False)

    def keep_if_best(self) -> None:
        """Remembers the current weights if none did better on the validation data."""
        if self._validation is None:
            return
        with backend.no_gradients():
            loss = float(self.model(self._validation))
        if loss < self._state.best_loss:
            self._state.best_loss, self._state.best_weights = loss, self.model.snapshot()


def check_training(num_steps: int, learning_rate: float, options: Collection[str] = ()) -> None:
    """Refuses now what `train` would refuse only after the data are prepared."""
    check_integer("num_steps", num_steps)
    check_positive("learning_rate", learning_rate)
    known = set(inspect.unwrap(train).__kwdefaults__) - {"task"}
    if unknown := sorted(set(options) - known):
        raise ValueError(
            f"There is no option {unknown[0]!r}. Beside the arguments that it names, this method "
            "takes checkpoint, callbacks and verbose."
        )


@isolated_training
def train(
    layer: keras.Layer,
    loss: Callable[..., Tensor],
    draw_batch: Callable[[np.random.Generator], Batch],
    *,
    num_steps: int,
    learning_rate: float,
    task: dict[str, Any] | None = None,
    optimizer: str = "adam",
    validation: Batch | None = None,
    checkpoint: PathLike | None = None,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    verbose: bool = True,
) -> History:
    """Trains a layer by minimising ``loss(*draw_batch(rng))``.

    The layer ends up with the moving average of its weights. The ``fit_`` methods train their
    networks with this function. The learning rate warms up and then decays as a cosine.

    Parameters
    ----------
    layer : Keras layer, already built
    loss : callable ``(*batch) -> scalar tensor``
    draw_batch : callable ``(rng) -> tuple of arrays``
        Draws from the NumPy generator that it is given, so that a seed reproduces the run.
    num_steps, learning_rate
    task : dict, optional
        Settings, in JSON's types, that a resumed run must share with the first.
    optimizer : "adam" or "muon"
        A step of Muon costs more than one of Adam, but improves a wide network more.
    validation : tuple of arrays, optional
        A batch. The weights that do best on it are kept, in the place of the average.
    checkpoint : path of a file, optional
        Written every 100 steps. The same call resumes from it, and removes it when done. One
        whose weights do not fit the data as they fitted their own is refused.
    callbacks : Keras callbacks
        An epoch is 100 steps.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    history : dict with the mean ``"loss"`` of each epoch
    """
    if not isinstance(layer, keras.Layer) or not layer.trainable_variables:
        raise ValueError(
            f"{layer!r:.60} has no trainable weights. Use a Keras layer that is trainable, and "
            "call it once, which creates its weights."
        )
    num_steps = check_integer("num_steps", num_steps)
    learning_rate = check_positive("learning_rate", learning_rate)
    model = _Model(layer, loss)
    # On a CPU, compiling the step takes longer than it saves.
    model.compile(
        _optimizer(optimizer, num_steps, learning_rate),
        jit_compile=False,
        run_eagerly=num_steps <= _MAX_EAGER_STEPS,
    )
    model.optimizer.build(model.trainable_variables)

    state = TrainingState(seed=draw_seed())
    store = None
    if checkpoint is not None:
        settings = {"layer": type(layer).__name__, "num_steps": num_steps}
        settings |= {"learning_rate": learning_rate, **(task or {})}
        variables = model.trainable_variables + model.optimizer.variables
        store = Checkpoint(checkpoint, settings, variables, draw_batch)
        state = _resumed(store, model, validation) or state

    def draw(step: int) -> tuple[Batch]:
        # A generator for each step, so that neither prefetching nor resuming changes a batch.
        return (draw_batch(np.random.default_rng([state.seed, step])),)

    with progress_bar(
        total=num_steps, initial=state.step, desc="Training", verbose=verbose
    ) as progress:
        supervisor = _Supervisor(state, num_steps, validation, store, progress)
        model.fit(
            backend.training_data(draw, range(state.step, max(num_steps, state.step + 1))),
            steps_per_epoch=_STEPS_PER_EPOCH,
            initial_epoch=math.ceil(state.step / _STEPS_PER_EPOCH),
            epochs=math.ceil(num_steps / _STEPS_PER_EPOCH),
            callbacks=[supervisor, *callbacks],
            shuffle=False,
            verbose=0,
        )
    supervisor.keep_if_best()
    model.restore(state.best_weights)
    if store is not None and state.step >= num_steps:
        store.remove()
    return {"loss": state.losses}


def _resumed(store: Checkpoint, model: _Model, validation: Batch | None) -> TrainingState | None:
    """The stored state, if its weights do on these data as they did on their own."""
    if not store.path.exists():
        return None

    def losses(batches: Iterable[Batch]) -> np.ndarray:
        with backend.no_gradients(), preserved_generators():
            return np.array([float(model(batch)) for batch in batches])

    fresh, before = losses(store.probes()), model.snapshot()
    state = store.restore()
    assert state is not None
    found, recent = losses(store.probes()), state.losses[-4:]
    gained = max(fresh.mean() - found.mean(), 0)
    # An epoch's mean lags behind its last weights, and samples that were trained on do better.
    standard_error = found.std() / math.sqrt(len(found))
    slack = 5 * standard_error + gained / 4 + np.ptp(recent) + 0.02 * abs(recent[-1])
    if not -slack - gained * (len(recent) == 1) <= found.mean() - recent[-1] <= slack:
        model.restore(before)
        raise store.refusal(
            f"its loss was {recent[-1]:.3g}, and is {found.mean():.3g} on these data"
        )
    if validation is not None and state.best_weights:
        resumed = model.snapshot()
        model.restore(state.best_weights)
        state.best_loss = float(losses([validation])[0])
        model.restore(resumed)
    return state


def _optimizer(name: str, num_steps: int, learning_rate: float) -> keras.optimizers.Optimizer:
    warmup = num_steps // 20
    schedule = keras.optimizers.schedules.CosineDecay(
        learning_rate / 20, num_steps - warmup, warmup_target=learning_rate, warmup_steps=warmup
    )
    # The average spans about the last twentieth of the run.
    momentum = max(0.0, 1 - 20 / num_steps)
    shared = {"global_clipnorm": 1.0, "use_ema": True, "ema_momentum": momentum}
    if check_choice("optimizer", name, ("adam", "muon")) == "adam":
        return keras.optimizers.Adam(schedule, beta_2=0.99, **shared)
    return keras.optimizers.Muon(
        schedule, adam_beta_2=0.99, momentum=0.9, weight_decay=0.03, **shared
    )
