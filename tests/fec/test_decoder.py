import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import sionna_diffusion as sd
from tests.helpers import as_array, as_tensor, untraced


def noisy(encoder, count, snr):
    """Bits, their codewords, and the LLRs of those behind Gaussian noise of Es/N0 ``snr``."""
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(count, encoder.k))
    codewords = as_array(encoder(as_tensor(bits)))
    return bits, codewords, as_tensor(rng.normal(4 * snr * (2 * codewords - 1), np.sqrt(8 * snr)))


def layered_in_numpy(encoder, llrs, num_iter):
    """The sum-product algorithm on one check after the other, from the last sent one up."""
    z, k, pcm = encoder.z, encoder.k, encoder.pcm
    sent = np.r_[2 * z : k, encoder.k_ldpc : encoder.n_ldpc][: encoder.n]
    posterior, said = np.zeros(encoder.n_ldpc), {}
    posterior[sent], posterior[k : encoder.k_ldpc] = -llrs, 20
    for check in [*range((sent[-1] - encoder.k_ldpc) // z * z + z)][::-1] * num_iter:
        nodes = pcm[check].indices
        extrinsic = posterior[nodes] - said.get(check, 0)
        others = [np.prod(np.delete(np.tanh(extrinsic / 2), i)) for i in range(len(nodes))]
        said[check] = 2 * np.arctanh(others)
        posterior[nodes] = extrinsic + said[check]
    return -posterior[sent]


@pytest.mark.parametrize(("k", "n", "bg"), [(50, 120, "bg2"), (100, 150, "bg1")])
def test_it_is_the_sum_product_algorithm(k, n, bg):
    encoder = LDPC5GEncoder(k, n, bg=bg)
    llrs = noisy(encoder, 1, 0.3)[2]
    with untraced():
        decoder = sd.nr.LayeredDecoder(encoder, hard_out=False, return_infobits=False, num_iter=3)
    expected = layered_in_numpy(encoder, as_array(llrs)[0], 3)
    np.testing.assert_allclose(as_array(decoder(llrs))[0], expected, atol=2e-3)


@settings(max_examples=8)
@given(st.integers(12, 1500), st.floats(0.34, 0.9), st.sampled_from([None, 2, 6]))
def test_any_code_decodes_to_its_message_and_its_codeword(k, rate, order):
    encoder = LDPC5GEncoder(k, 6 * round(k / rate / 6 + 1), order)
    bits, codewords, llrs = noisy(encoder, 2, 10.0)
    with untraced():
        np.testing.assert_array_equal(as_array(sd.nr.LayeredDecoder(encoder)(llrs)), bits)
        decoder = sd.nr.LayeredDecoder(encoder, return_infobits=False)
    np.testing.assert_array_equal(as_array(decoder(llrs)), codewords)


@pytest.mark.parametrize(("k", "n", "snr"), [(40, 100, 0.65), (400, 500, 1.45)])
def test_stopping_early_loses_no_more_blocks_than_sionna(k, n, snr):
    encoder = LDPC5GEncoder(k, n)
    bits, _, llrs = noisy(encoder, 20_000 // k, snr)
    decoders = sd.nr.LayeredDecoder(encoder), LDPC5GDecoder(encoder)
    ours, sionnas = ((as_array(decoder(llrs)) != bits).any(1).sum() for decoder in decoders)
    assert 0 < ours <= sionnas


def test_a_block_does_not_depend_on_its_batch():
    encoder = LDPC5GEncoder(100, 200)
    llrs, decoder = (
        as_array(noisy(encoder, 12, 0.8)[2]).copy(),
        sd.nr.LayeredDecoder(encoder, hard_out=False),
    )
    llrs[0], llrs[1], llrs[2] = np.nan, 0, np.inf
    together = as_array(decoder(llrs))
    assert np.abs(together[:2]).max() < 1e-3
    alone = [as_array(decoder(row)) for row in llrs[3:]]
    np.testing.assert_allclose(together[3:], alone, rtol=1e-3, atol=1e-2)


def test_it_resumes_where_it_stopped_also_with_better_llrs():
    encoder = LDPC5GEncoder(200, 400)
    (bits, _, poor), good = noisy(encoder, 3, 0.3), noisy(encoder, 3, 3.0)[2]
    decoder = sd.nr.LayeredDecoder(encoder, hard_out=False, num_iter=3, return_state=True)
    _, state = decoder(poor)
    resumed, state = decoder(poor, state=state)
    whole = sd.nr.LayeredDecoder(encoder, hard_out=False, num_iter=6)(poor)
    np.testing.assert_allclose(as_array(resumed), as_array(whole), atol=1e-3)
    np.testing.assert_array_equal(as_array(decoder(good, state=state)[0]) > 0, bits)
    with pytest.raises(ValueError, match="state must be"):
        decoder(good[:2], state=state)
    with pytest.raises(ValueError, match="llr_ch has 399 values"):
        decoder(good[:, 1:])
