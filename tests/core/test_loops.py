from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from keras import ops

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._loops import dropping_done, until_done
from sionna_diffusion.core._split import Split
from tests.helpers import Compiled, as_array, as_tensor


class Columns(NamedTuple):
    values: object

    @property
    def batch_axis(self):
        return -1


def countdown(state):
    """Each example is done when it reaches 0, and its result counts its steps."""
    left, (steps,) = state
    return (left - 1, Columns(steps + 1)), Columns(steps + 1), left <= 1


@given(st.lists(st.integers(1, 9), min_size=1, max_size=7), st.sampled_from([1, 3]))
def test_each_example_stops_by_itself(lengths, least):
    left, steps = as_tensor(lengths), Columns(as_tensor(np.zeros((2, len(lengths)))))
    expected = np.tile(np.minimum(lengths, 6), (2, 1))
    kept = until_done(countdown, (left, steps), steps, left < 0, 6)[1]
    for found in kept, dropping_done(countdown, (left, steps), 6, least):
        np.testing.assert_array_equal(as_array(found.values), expected)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_chunks_and_repeats_carry_nested_state(is_compiled):
    def chunk(z, nothing):
        assert nothing is None
        return backend.repeat(lambda s, _: (s[0] * z, s[1] + 1), (z, 0 * z.real), ops.zeros((2,)))

    def cubes(x):
        cube, count = backend.map_chunks(chunk, [Split(x, 2 * x), None], 3)
        return cube.imag * count

    x = as_tensor(np.arange(8.0))
    found = Compiled(cubes, [x])(x) if is_compiled else cubes(x)
    np.testing.assert_allclose(as_array(found), 2 * ((np.arange(8) * (1 + 2j)) ** 3).imag)
