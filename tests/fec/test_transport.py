import numpy as np
import pytest
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
from sionna.phy.nr.utils import generate_prng_seq

import sionna_diffusion as sd
from sionna_diffusion.fec._sequences import gold_signs
from tests.helpers import as_array, as_tensor


def user(num_blocks, mcs_index, **options):
    config = PUSCHConfig(n_size_bwp=num_blocks, **options)
    config.tb.mcs_index = mcs_index
    return config


@pytest.mark.parametrize("c_init", [0, 1, 2**31 - 1, 123456789])
def test_the_gold_sequence_is_sionnas(c_init):
    np.testing.assert_array_equal(gold_signs(c_init, 99), 1 - 2 * generate_prng_seq(99, c_init))


@pytest.mark.parametrize(("num_blocks", "mcs_index"), [(1, 5), (9, 20), (31, 27)])
def test_it_undoes_sionnas_encoder_and_notices_a_wrong_block(num_blocks, mcs_index):
    configs = [user(num_blocks, mcs_index, n_rnti=n_rnti) for n_rnti in (7, 9)]
    configs[1].dmrs.dmrs_port_set = [1]
    encoder = PUSCHTransmitter(configs)._tb_encoder
    bits = np.random.default_rng(0).integers(2, size=(3, 2, int(encoder.k)))
    llrs = 8 * as_array(encoder(as_tensor(bits))) - 4
    # In the second slot, the end is that of another transport block; the third is silent.
    llrs[1, 0, -llrs.shape[2] // 3 :], llrs[2, 1] = llrs[0, 0, -llrs.shape[2] // 3 :], 0
    decoded, crc_ok = map(as_array, sd.nr.TransportDecoder(configs, num_iter=4)(llrs))
    np.testing.assert_array_equal(crc_ok, [[True, True], [False, True], [True, False]])
    np.testing.assert_array_equal(decoded[crc_ok], bits[crc_ok])


def test_a_rate_below_a_fifth_repeats_the_buffer():
    config = user(12, 0)
    size, count = int(config.tb_size), config.num_coded_bits
    bits = np.random.default_rng(0).integers(2, size=(1, size))
    encoder = LDPC5GEncoder(size + 16, 5 * (size + 16))
    message = np.pad(
        as_array(CRCEncoder("CRC16")(as_tensor(bits)))[0], (0, encoder.k_ldpc - encoder.k)
    )
    # The whole mother code, of which Sionna's encoder gives only a part.
    codeword = as_array(encoder._encode_fast(as_tensor(message[None]))).ravel()
    buffer = np.r_[codeword[2 * encoder.z : encoder.k], codeword[encoder.k_ldpc :]]
    assert count > len(buffer)
    sent = np.resize(buffer, count).reshape(2, -1).T.ravel()
    llrs = (4 * sent - 2) * (1 - 2 * generate_prng_seq(count, 2**15 + 1))
    # Only the second lap has the start of the buffer.
    llrs[: 2 * (count - len(buffer)) : 2] = 0
    decoded, crc_ok = sd.nr.TransportDecoder(config)(llrs[None])
    assert as_array(crc_ok).all()
    np.testing.assert_array_equal(as_array(decoded), bits)
