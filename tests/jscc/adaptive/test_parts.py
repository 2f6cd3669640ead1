"""Each part of the transform code, against SciPy, a table, or a plain loop."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from keras import ops
from scipy.fft import dctn
from scipy.special import softmax
from scipy.stats import norm

from sionna_diffusion.core._split import Split
from sionna_diffusion.jscc._adaptive._classes import Choice
from sionna_diffusion.jscc._adaptive._header import Header, golay_words, header_length
from sionna_diffusion.jscc._adaptive._levels import NUM_LEVELS, RULE, level_of
from sionna_diffusion.jscc._adaptive._slots import SlotValues, assign_slots
from sionna_diffusion.jscc._adaptive._transform import ORDER, Transform, across_tiles
from sionna_diffusion.jscc._spreading import Spreading
from tests.helpers import as_array, as_tensor


def integers(values):
    return ops.convert_to_tensor(np.array(values, np.int32))


def test_the_transform_is_a_dct_and_has_an_inverse():
    transform, images = Transform("float32"), np.random.default_rng(0).random((2, 64, 96, 3))
    tile = transform.analyse(transform.from_rgb(as_tensor(images[:1, :32, :32])))
    expected = dctn(images[0, :32, :32] - 0.5, norm="ortho").transpose(2, 0, 1).ravel()[ORDER]
    np.testing.assert_allclose(as_array(tile).ravel(), expected, atol=1e-5)

    coefficients = transform.analyse(transform.from_rgb(as_tensor(images)))
    means, spectrum = coefficients[..., :3], across_tiles(coefficients[..., :3])
    expected = dctn(as_array(means), axes=(1, 2), norm="ortho")
    np.testing.assert_allclose(as_array(spectrum), expected, atol=1e-5)
    np.testing.assert_allclose(as_array(across_tiles(spectrum, True)), as_array(means), atol=1e-5)
    restored = transform.to_rgb(transform.synthesise(coefficients))
    np.testing.assert_allclose(as_array(restored), images, atol=1e-5)


def test_the_golay_code_has_its_published_weights():
    weights, counts = np.unique((golay_words() < 0).sum(1), return_counts=True)
    assert dict(zip(weights, counts, strict=True)) == {0: 1, 8: 759, 12: 2576, 16: 759, 24: 1}


@pytest.mark.parametrize("num_tiles", [1, 2, 3000])
def test_the_header_survives_0_db_and_knows_its_doubts(num_tiles):
    rng, header = np.random.default_rng(0), Header("float32")
    choice = Choice(
        *map(integers, (rng.integers(256, size=(1, num_tiles)), [[3001]], [[15, 0, 6]]))
    )
    values = as_array(header.write(choice))
    assert values.shape == (1, header_length(num_tiles))
    y = values + rng.normal(0, 0.5**0.5, values.shape)
    reading = header.read(as_tensor(y), as_tensor([[0.5]]), num_tiles)
    assert as_array(reading.choice.scale).tolist() == [[3001]]
    assert as_array(reading.choice.heights).tolist() == [[15, 0, 6]]
    wrong = np.mean(as_array(reading.choice.classes) != as_array(choice.classes))
    # The union bound of a word, and a class lies in 4/3 of them on average.
    assert wrong < 4 / 3 * (759 * norm.sf(4) + 2576 * norm.sf(24**0.5))
    if num_tiles > 1000:
        assert 1 - as_array(reading.confidence).mean() == pytest.approx(wrong, rel=0.4)


@given(st.lists(st.integers(0, 12), min_size=1, max_size=5), st.integers(1, 16), st.integers(0, 9))
def test_slots_are_filled_as_a_plain_loop_fills_them(busyness, size, seed):
    levels, rng = np.zeros((len(busyness), 3072), int), np.random.default_rng(seed)
    for row, count in zip(levels, busyness, strict=True):
        row[rng.choice([0, 1, 2, 3071, *rng.integers(3072, size=9)], count)] = rng.choice(
            [5, 9, 60], count
        )
    streams = [
        [
            (3072 * tile + index, row[index] + NUM_LEVELS * part)
            for index in np.flatnonzero(row)
            for part in range(RULE.width[row[index]])
        ]
        for tile, row in enumerate(levels)
    ]
    leftovers = iter([value for stream in streams for value in stream[size:]])
    expected = [
        stream[rank] if rank < len(stream) else next(leftovers, (0, 0))
        for stream in streams
        for rank in range(size)
    ]
    classes = np.arange(len(levels))[None, ::-1]
    arrays = levels[None, :, :3], levels[::-1, 3:], classes, RULE.width
    slots = assign_slots(*map(integers, arrays), size)
    source, role = (as_array(field)[0] for field in slots[:2])
    assert list(zip(source * (role > 0), role, strict=True)) == expected


@pytest.mark.parametrize("variance", [0.1, 2.0, 100.0, 1e4])
def test_a_coefficient_costs_what_the_rule_expects_and_more_than_shannon(variance):
    rng, values, level = np.random.default_rng(0), SlotValues("float32"), int(level_of(variance))
    width, sent = RULE.width[level], rng.normal(0, variance**0.5, 20_000)
    role = integers(np.tile(level + NUM_LEVELS * np.arange(width), (len(sent), 1)))
    x = as_array(values.write(as_tensor(sent[:, None]), role))
    y = as_tensor(x + rng.normal(0, 0.05**0.5, x.shape))
    estimate = as_array(values.read(values.denoise(y, 0.05, role)[0], role)).sum(1)
    error, powers = np.mean((estimate - sent) ** 2), np.mean(x**2, 0)
    cost = error + 0.05 * powers.sum() + width * 0.125**2
    assert cost == pytest.approx(RULE.cost_slope[level] * variance + RULE.cost_offset[level], 0.1)
    assert error > 0.97 * variance / np.prod(1 + powers / 0.05)
    if width == 2:  # It beats the best linear code of the same power.
        assert error < 0.7 * variance / (1 + powers.sum() / 0.05)


def test_a_digit_is_estimated_by_its_posterior_mean():
    level, y, digits = 40, np.linspace(-9, 9, 37)[:, None], np.arange(-30, 31)
    points = digits * RULE.spacing[level]
    prior = -((digits * RULE.step[level]) ** 2) / (2 * RULE.power[level])
    posterior = softmax(prior - (y - points) ** 2 / (2 * 0.4), 1)
    mean = posterior @ points
    role = integers(np.full(y.shape, level + NUM_LEVELS))
    found, slope = map(as_array, SlotValues("float32").denoise(as_tensor(y), 0.4, role))
    np.testing.assert_allclose(found[:, 0], mean, atol=1e-3)
    np.testing.assert_allclose(slope[:, 0], (posterior @ points**2 - mean**2) / 0.4, atol=1e-2)


def test_spreading_gives_every_symbol_an_equal_share_of_each_value():
    spreading, x = Spreading("float32"), np.zeros((1, 6, 40), complex)
    x[0, 2, 7] = 240**0.5
    packets = spreading.spread(Split.constant(x, "float32"))
    np.testing.assert_allclose(np.abs(packets.numpy()), 1, atol=1e-5)
    np.testing.assert_allclose(spreading.gather(packets).numpy(), x, atol=1e-5)
