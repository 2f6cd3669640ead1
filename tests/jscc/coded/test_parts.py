"""The range coding, the frame, the analog values and the modem, each by itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from sionna.phy.mapping import Demapper

import sionna_diffusion as sd
from sionna_diffusion.jscc._coded import _analog
from sionna_diffusion.jscc._coded._design import design_for
from sionna_diffusion.jscc._coded._frame import Frame, Header
from sionna_diffusion.jscc._coded._picture import class_costs
from sionna_diffusion.jscc._coded._slices import REMAINDERS, SliceCoder, slices_of
from sionna_diffusion.jscc._modem import Mode, Modem
from tests.helpers import as_array, as_tensor, complex_normal


@pytest.fixture(scope="module")
def codec():
    return sd.ImageLink.from_pretrained("photo-coded").encoder._codec


@pytest.fixture(scope="module")
def tiles(codec):
    image = sd.jscc.sample_images("test")[0][None, 64:160, 128:256] / 255
    return as_array(codec._transform.analyse_rgb(as_tensor(image))).reshape(-1, 3072)


def written(coder, tiles, scale, step):
    slopes, offsets = class_costs(tiles, coder.levels)
    x = tiles * scale / step
    return x, coder.write(x, np.argmin(scale**2 * slopes + offsets, 1))


@settings(max_examples=5)
@given(st.integers(1, 4), st.floats(-4, 10), st.sampled_from([0.9, 2.0]))
def test_a_slice_decodes_to_what_its_encoder_knew(codec, tiles, count, octaves, step):
    coder = codec.slice_coder(step)
    x, sent = written(coder, tiles[:count], 2**octaves, step)
    read = coder.read(sent.words, count, True)
    np.testing.assert_array_equal(read.values, sent.values)
    np.testing.assert_array_equal(read.ranks, sent.ranks)
    assert np.abs(x - sent.values)[sent.ranks > 0].max() < 0.85


def test_the_context_saves_bits_and_knows_the_remainders(codec, tiles):
    coder = codec.slice_coder(0.9)
    plain = SliceCoder(coder.levels, [0 * array for array in codec.context.arrays()], 0.9)
    (x, ours), (_, theirs) = (written(c, tiles, 20, 0.9) for c in (coder, plain))
    assert len(ours.words) < 0.97 * len(theirs.words)
    is_coded = ours.ranks > 0
    ratios = (x - ours.values)[is_coded] ** 2 / REMAINDERS[ours.ranks[is_coded]]
    assert ratios.mean() == pytest.approx(1, abs=0.25)


def test_the_first_words_of_a_slice_give_its_low_frequencies(codec, tiles):
    coder = codec.slice_coder(0.9)
    _, sent = written(coder, tiles, 10, 0.9)
    counts = []
    for share in (0, 0.3, 0.7):
        read = coder.read(sent.words[: int(share * len(sent.words))], len(tiles), False)
        has_arrived = read.ranks > 0
        np.testing.assert_array_equal(read.values[has_arrived], sent.values[has_arrived])
        counts.append(has_arrived.sum())
    assert 0 == counts[0] < counts[1] < counts[2] < (sent.ranks > 0).sum()


@given(st.integers(1, 20_000))
def test_slices_cover_the_tiles_and_are_several(count):
    sizes = [piece.stop - piece.start for piece in slices_of(count)]
    assert sum(sizes) == count
    assert min(sizes) >= 1
    assert max(sizes) <= (31 if count < 64 else min(64, -(-count // 4)))


@settings(max_examples=25)
@given(st.lists(st.integers(1, 60), min_size=1, max_size=30), st.integers(0, 999))
def test_any_one_lost_block_leaves_the_header_and_the_words_before_it(lengths, seed):
    rng, frame = np.random.default_rng(seed), Frame(design_for(10**5, 0), len(lengths))
    words = rng.integers(2**32, size=sum(lengths)).astype(np.uint32)
    header = Header(7, _analog.Powers(4095, 0), lengths, [3 * n for n in lengths])
    messages, sent = frame.write(header, words), np.split(words, np.cumsum(lengths)[:-1])
    assert all(map(np.array_equal, frame.read_slices(header, messages), sent))
    messages[rng.integers(len(messages)), rng.integers(messages.shape[1])] ^= 1
    assert frame.read_header(messages[: frame.header_blocks]) == header
    found = frame.read_slices(header, messages)
    assert all(np.array_equal(a, b[: len(a)]) for a, b in zip(found, sent, strict=True))
    assert sum(map(len, found)) >= len(words) - max(lengths) - messages.shape[1] // 32 - 2
    assert frame.read_header(0 * messages[: frame.header_blocks]) is None


@pytest.mark.parametrize("noise", [0.5, 0.05])
def test_analog_values_reach_the_error_of_water_filling(noise):
    rng = np.random.default_rng(0)
    ranks = rng.integers(35, 60, (2, 10, 3072)).astype(np.uint8)
    remainders = np.sqrt(REMAINDERS[ranks]) * rng.normal(size=ranks.shape)
    values, counts, powers = _analog.allocate(remainders, ranks, 40_000, 20_000, noise)
    assert values @ values == pytest.approx(20_000, rel=0.012)
    received = np.split(values + np.sqrt(noise) * rng.normal(size=len(values)), counts[:1])
    for own, rank, y in zip(remainders, ranks, received, strict=True):
        places = _analog.largest(rank, len(y))
        own.ravel()[places] -= _analog.estimate(y, rank.ravel()[places], powers, noise)[0]

    variances = np.sort(REMAINDERS[ranks].ravel())[::-1]

    def powers_at(level):
        return np.maximum(level * np.sqrt(variances) - noise, 0) * (np.arange(ranks.size) < 40_000)

    best = powers_at(brentq(lambda level: powers_at(level).sum() - 20_000, 0, 1e3))
    assert np.mean(remainders**2) == pytest.approx(
        np.mean(variances / (1 + best / noise)), rel=0.03
    )


@pytest.mark.parametrize("num_bits", [2, 8])
def test_the_modems_llrs_are_sionnas(num_bits):
    modem, y = Modem(Mode(num_bits, 88, 50)), as_tensor(complex_normal((3, 50)))
    no, found = as_tensor(np.linspace(0.02, 1, 150).reshape(3, 50)), []
    modem._decoder = lambda llrs: found.append(as_array(llrs)) or llrs
    modem.demodulate(y, no)
    expected = as_array(Demapper("app", "qam", num_bits)(y, no))
    np.testing.assert_allclose(found[0], expected, rtol=1e-3, atol=1e-3)


@given(st.integers(600, 10**7), st.floats(-10, 40))
def test_a_design_keeps_below_capacity_and_within_the_symbols_and_the_power(num_symbols, snr_db):
    design = design_for(num_symbols, snr_db)
    rate = design.mode.k / design.mode.num_symbols
    assert rate < np.log2(1 + design.power * 10 ** (snr_db / 10) / 1.4)
    assert 0.2 <= rate / design.mode.num_bits_per_symbol <= 0.92
    assert design.max_blocks * design.mode.num_symbols * design.power <= num_symbols


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize("snr_db", [-3, 3.8, 10.5, 16.5, 25])
def test_blocks_arrive_at_the_design_snr_and_not_far_below(snr_db):
    design = design_for(96 * 1024, snr_db)
    modem, bits = Modem(design.mode), np.random.default_rng(0).integers(2, size=(32, design.mode.k))
    x = as_array(modem.modulate(bits))

    def lost(no):
        y = as_tensor(x + complex_normal(x.shape, no))
        return np.any(modem.demodulate(y, as_tensor(np.full(x.shape, no))) != bits, 1).mean()

    assert lost(design.no / design.power) == 0
    assert lost(1.5 * design.no / design.power) > 0.5
