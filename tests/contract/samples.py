"""One layer of each case, built once, with the output that every variant of it must give."""

import dataclasses
import functools

import keras
import numpy as np
import pytest
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.core._backend import backend
from tests import layer_cases
from tests.helpers import as_array, as_tensor, untraced
from tests.layer_cases import CASES, Case
from tests.networks import TwoLayers

BATCH = (3,)
_BUILT = {}


def cases(condition=lambda case: True):
    chosen = {name: case for name, case in CASES.items() if condition(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def built_once(case):
    """For the rules that leave a layer as it is."""
    if id(case) not in _BUILT:
        config.seed = 7
        _BUILT[id(case)] = case.make()
    return _BUILT[id(case)]


def tensors(inputs, precision="single"):
    return [as_tensor(value, precision) for value in inputs.values()]


def seeded(function, *args, **kwargs):
    config.seed = 11
    return as_array(function(*args, **kwargs))


class Gain(keras.Layer):
    """A user's layer, which is not registered for saving."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs | {"dtype": "float32"})
        self.gain = self.add_weight(shape=(), initializer="ones", name="gain")

    def call(self, x):
        return x * backend.make_complex(self.gain.value, 0 * self.gain.value)


def _own_denoiser(**options):
    network = TwoLayers(4, dtype="float32")
    network.hidden.dtype_policy = "float32"
    return sd.DiffusionReceiver(denoiser=network, **options)


def _own_hardware(**options):
    return sd.OFDMHardware(layer_cases.tiny_grid(), [Gain(), lambda x: 2 * x], **options)


#: Layers around what a user wrote.
WITH_OWN_PARTS = {
    "own-denoiser": Case(_own_denoiser, inputs=layer_cases.received),
    "own-hardware": Case(_own_hardware, inputs=CASES["ofdm-hardware"].inputs),
}


@dataclasses.dataclass
class Sample:
    case: Case

    def make(self, **options):
        """A layer as its constructor leaves it. Tracing each one's inner graph would take long."""
        config.seed = 3
        with untraced():
            return self.case.make(**options)

    @functools.cached_property
    def layer(self):
        """As if it had been trained: each weight differs from that of a new layer."""
        layer, rng = self.make(), np.random.default_rng(1)
        for weight in layer.weights:
            is_record = weight.name == "training_record"
            moved = as_array(weight) + rng.uniform(0.001, 0.01, weight.shape)
            weight.assign(np.float32([1, -20, 40] if is_record else moved))
        return layer

    @functools.cached_property
    def expected(self):
        return seeded(self.call, self.layer)

    def twin(self, **options):
        layer = self.make(**options)
        layer.set_weights(self.layer.get_weights())
        return layer

    def call(self, layer):
        return self.case.runner(layer)(*self.inputs)

    @functools.cached_property
    def inputs(self):
        return tensors(self.case.inputs(BATCH))

    def assert_has_the_state(self, layer):
        for ours, theirs in zip(self.layer.get_weights(), layer.get_weights(), strict=True):
            np.testing.assert_array_equal(theirs, ours)
        assert getattr(layer, "trained_snr_db", 0) == getattr(self.layer, "trained_snr_db", 0)

    def assert_gives_the_output(self, layer):
        found = seeded(self.call, layer)
        assert found.dtype == self.expected.dtype
        np.testing.assert_allclose(found, self.expected, rtol=2e-5, atol=2e-5)


SAMPLES = {name: Sample(case) for name, case in (CASES | WITH_OWN_PARTS).items()}


def samples(own_parts=True, each_class_once=False):
    names = [name for name in SAMPLES if own_parts or name in CASES]
    if each_class_once:
        names = list({SAMPLES[name].case.cls: name for name in reversed(names)}.values())
    return pytest.mark.parametrize("sample", [SAMPLES[name] for name in names], ids=names)
