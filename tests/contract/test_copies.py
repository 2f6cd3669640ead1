"""Every way to copy or restore a layer carries its weights, and what it knows of its training."""

import copy
import io
import pickle
import types
import warnings

import cloudpickle
import keras
import numpy as np
import pytest
from sionna.phy.mapping import Constellation

import sionna_diffusion as sd
from tests.contract.hardware import assert_close
from tests.contract.samples import SAMPLES, WITH_OWN_PARTS, samples
from tests.helpers import ON_TORCH, as_array, as_tensor, qam_points, untraced

if ON_TORCH:
    import torch
else:
    import tensorflow as tf

pytestmark = pytest.mark.filterwarnings("ignore:.*(is untrained|outside its trained range)")
on_torch = pytest.mark.skipif(not ON_TORCH, reason="Only PyTorch has this.")


@pytest.fixture(autouse=True)
def _no_inner_graphs():
    with untraced():
        yield


class Parent(keras.Model):
    def __init__(self, layer, **kwargs):
        super().__init__(**kwargs)
        self.layer, self.built = layer, True

    def get_config(self):
        return {"layer": keras.saving.serialize_keras_object(self.layer)}

    @classmethod
    def from_config(cls, config):
        return cls(keras.saving.deserialize_keras_object(config["layer"]))


def native_parent(**parts):
    parent = torch.nn.Module() if ON_TORCH else tf.Module()
    for name, part in parts.items():
        setattr(parent, name, part)
    return parent


def by_set_weights(source, target, folder):
    Parent(target).set_weights(Parent(source).get_weights())


def by_a_file_of_weights(source, target, folder):
    Parent(source).save_weights(folder / "parent.weights.h5")
    Parent(target).load_weights(folder / "parent.weights.h5")


def by_the_frameworks_checkpoint(source, target, folder, **options):
    source, target = native_parent(layer=source), native_parent(layer=target)
    if ON_TORCH:
        torch.save(source.state_dict(), folder / "parent.pt")
        target.load_state_dict(torch.load(folder / "parent.pt"), **options)
    else:
        path = tf.train.Checkpoint(model=source).write(str(folder / "parent"))
        tf.train.Checkpoint(model=target).read(path).assert_consumed()


def by_assigned_parameters(source, target, folder):
    by_the_frameworks_checkpoint(source, target, folder, assign=True)


@pytest.mark.parametrize(
    "restore",
    [
        by_the_frameworks_checkpoint,
        pytest.param(by_set_weights, marks=pytest.mark.slow),
        pytest.param(by_a_file_of_weights, marks=pytest.mark.slow),
    ]
    + [pytest.param(by_assigned_parameters, marks=pytest.mark.slow)] * ON_TORCH,
)
@samples()
def test_a_parent_restores_it(sample, restore, tmp_path):
    if sample.layer.weights:
        restore(sample.layer, target := sample.make(), tmp_path)
        sample.assert_has_the_state(target)
        sample.assert_gives_the_output(target)
        assert not ON_TORCH or {id(p) for p in target.parameters()} == {
            id(weight.value) for weight in target.weights
        }


def deep(layer):
    return copy.deepcopy(native_parent(layer=layer)).layer


def pickled(layer):
    return pickle.loads(cloudpickle.dumps(native_parent(layer=layer))).layer


def deep_in_keras(layer):
    with keras.saving.custom_object_scope({"Parent": Parent}):
        return copy.deepcopy(Parent(layer)).layer


def cloned(layer):
    """As ``keras.models.clone_model`` does it, after which users set the weights."""
    clone = type(layer).from_config(layer.get_config())
    clone.set_weights(layer.get_weights())
    return clone


@samples()
def test_a_deep_copy_has_the_state_and_weights_of_its_own(sample):
    assert_copies(sample, deep)


@pytest.mark.slow
@pytest.mark.parametrize("duplicate", [pickled, copy.copy, deep_in_keras, cloned])
@samples(each_class_once=True)
def test_so_has_any_other_copy(sample, duplicate):
    if sample.case is WITH_OWN_PARTS["own-hardware"] and duplicate is not copy.copy:
        pytest.skip("Keras saves neither a function nor an unregistered layer.")
    assert_copies(sample, duplicate)


def assert_copies(sample, duplicate):
    twin = duplicate(sample.layer)
    sample.assert_has_the_state(twin)
    sample.assert_gives_the_output(twin)
    assert [w.trainable for w in twin.weights] == [w.trainable for w in sample.layer.weights]
    values = [{id(w.value) for w in layer.weights} for layer in (twin, sample.layer)]
    assert duplicate is copy.copy or not values[0] & values[1]


@pytest.mark.slow
@pytest.mark.skipif(ON_TORCH, reason="Only TensorFlow has this.")
@samples(each_class_once=True)
def test_a_saved_model_holds_it(sample, tmp_path):
    if sample.case.on_host:
        pytest.skip("The docs list this layer as an exception.")
    parent = native_parent(layer=sample.layer)
    parent.run = tf.function(lambda: sample.call(sample.layer), input_signature=[])
    sd.evaluation.reseed(1)
    tf.saved_model.save(parent, tmp_path)
    loaded = tf.saved_model.load(tmp_path)
    assert_close(loaded.run(), parent.run())


def test_a_restored_layer_warns_by_what_it_was_trained_on(tmp_path):
    sample = SAMPLES["receiver-untrained"]
    for restore in (by_set_weights, by_the_frameworks_checkpoint):
        with pytest.warns(UserWarning, match="is untrained"):
            sample.call(layer := sample.make())
        restore(sample.layer, layer, tmp_path)
        with warnings.catch_warnings(action="error"):
            sample.call(layer)
        with pytest.warns(UserWarning, match="trained from -20.0 to 40.0 dB"):
            layer([1.0], 1e-5)


def by_pickle(model):
    if not ON_TORCH:
        return pickle.loads(pickle.dumps(model))
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, by_pickle])
@pytest.mark.parametrize(
    "cls", [sd.PCSDemapper, sd.DiffusionDemapper, sd.baselines.FittedDemapper, sd.DiffusionReceiver]
)
def test_a_copy_follows_the_constellation_that_was_copied_with_it(cls, duplicate):
    points = qam_points(2)
    constellation = Constellation("custom", 2, points=as_tensor(points))
    model = types.SimpleNamespace(layer=cls(constellation=constellation), points=constellation)
    before, twin = as_array(model.layer(points, 0.1)), duplicate(model)
    twin.points.points = as_tensor(1j * points)
    assert_close(model.layer(points, 0.1), before)
    turn = 1j if cls is sd.DiffusionReceiver else 1
    np.testing.assert_allclose(as_array(twin.layer(1j * points, 0.1)), turn * before, 1e-4)


@pytest.mark.parametrize("order", [1, -1])
def test_what_a_model_shares_its_deep_copy_shares(order):
    link = sd.ImageLink(1 / 8, lambda x, no: x, tile_size=4, num_channels=4, num_blocks=0)
    link.decoder.trainable = False
    twin, encoder = copy.deepcopy([link, link.encoder][::order])[::order]
    assert twin.channel is link.channel
    assert twin.encoder.weights[0].value is encoder.weights[0].value
    assert encoder.weights[0].value is not link.encoder.weights[0].value
    assert (twin.encoder.trainable, twin.decoder.trainable) == (True, False)


@on_torch
@pytest.mark.parametrize("order", [1, -1])
def test_an_optimizer_that_is_copied_with_it_trains_the_copy(order):
    layer = sd.ShapedConstellation("qam", 4, trainable=True)
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    twin, optimizer = copy.deepcopy([layer, optimizer][::order])[::order]
    twin.probabilities[0].backward()
    optimizer.step()
    assert as_array(twin.probabilities)[0] < as_array(layer.probabilities)[0] == 1 / 16
