import keras
import numpy as np
import pytest
from keras import ops
from sionna.phy import config

from sionna_diffusion.diffusion import MLPDenoiser
from sionna_diffusion.diffusion._training import train

SAMPLES = np.array([[-1.0], [1.0]])


class Interrupt(keras.callbacks.Callback):
    def on_train_batch_end(self, batch, logs=None):
        if int(self.model.optimizer.iterations.numpy()) == 110:
            raise KeyboardInterrupt


def small_denoiser():
    config.seed = 3
    return MLPDenoiser(1, num_units=8, num_layers=1, num_frequencies=0)


def fit(denoiser, num_steps=130, **options):
    return denoiser.fit_source(
        SAMPLES, num_steps=num_steps, batch_size=32, verbose=False, **options
    )


@pytest.mark.parametrize("num_steps", [1, 25])
def test_each_step_draws_one_batch_which_may_change_in_size_or_hold_none(num_steps):
    layer, drawn = keras.layers.Dense(1), []
    layer.build((None, 1))

    def draw_batch(rng):
        drawn.append(rng.normal(size=(4 + len(drawn), 1 + len(drawn), 1)).astype(np.float32))
        return drawn[-1], None

    options = {"num_steps": num_steps, "learning_rate": 0.1, "verbose": False}
    train(layer, lambda x, _: ops.mean(layer(x) ** 2), draw_batch, **options)
    assert len(drawn) == num_steps


def test_an_interrupted_run_changes_nothing_and_resumes_exactly(tmp_path):
    path, whole = tmp_path / "run.npz", small_denoiser()
    history = fit(whole)

    interrupted = small_denoiser()
    before = interrupted.get_weights()
    with pytest.raises(KeyboardInterrupt):
        fit(interrupted, checkpoint=path, callbacks=[Interrupt()])
    assert all(map(np.array_equal, before, interrupted.get_weights()))
    with pytest.raises(ValueError, match=r"num_steps=130.*num_steps=200"):
        fit(interrupted, 200, checkpoint=path)

    assert fit(interrupted, checkpoint=path)["loss"] == pytest.approx(history["loss"])
    for resumed, expected in zip(interrupted.get_weights(), whole.get_weights(), strict=True):
        np.testing.assert_allclose(resumed, expected, atol=1e-6)
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_no_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "thesis.tex"
    path.write_text("years of work")
    with pytest.raises(ValueError, match="not a training checkpoint"):
        fit(small_denoiser(), checkpoint=path)
    assert path.read_text() == "years of work"


def fit_one_weight(target, **options):
    layer = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros")
    layer.build((None, 1))
    path = []
    record = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda *_, **__: path.append(layer.get_weights()[0].item())
    )
    train(
        layer,
        lambda y: ops.mean(ops.square(layer(ops.ones_like(y)) - y)),
        lambda rng: (np.full((2, 1), target, np.float32),),
        **{"num_steps": 50, "learning_rate": 0.01, "task": {}, "callbacks": [record]} | options,
    )
    return layer.get_weights()[0].item(), path


def test_the_moving_average_is_kept_and_progress_is_shown(capsys):
    weight, path = fit_one_weight(5.0)
    average = path[0]
    for value in path[1:]:
        average = 0.6 * average + 0.4 * value
    assert len(path) == 50
    assert weight == pytest.approx(average, abs=1e-6)
    assert weight < path[-1] - 1e-5
    assert "Training" in capsys.readouterr().err


def test_weights_that_do_worse_on_validation_data_are_dropped():
    weight, path = fit_one_weight(5.0, validation=(np.full((2, 1), -1, np.float32),))
    assert weight == 0 < path[-1]


def test_a_run_that_diverges_says_so():
    with pytest.raises(FloatingPointError, match="lower learning_rate"):
        fit_one_weight(np.nan)
