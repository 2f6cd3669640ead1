"""A folder notices any change to what its link does, and no other."""

import functools

import numpy as np
import pandas as pd
import pytest
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper

import sionna_diffusion as sd
from tests.evaluation.links import coins, flipping
from tests.helpers import as_array, as_tensor

pytestmark = pytest.mark.filterwarnings("ignore:.*outside its trained range")
sweep = functools.partial(sd.evaluation.sweep, batch_size=8, max_batches=2, verbose=False)


class Study:
    """A link whose every part can be changed from outside, under the same name and source."""

    def __init__(self, folder):
        self.amplifier, self.demapper = sd.RappAmplifier(6.0), Demapper("app", "qam", 4)
        self.weights, self.order, self.length = np.eye(4), 1, 400
        self.config, self.noise, self.skips = {"rx": {"front_end": {"gain": 1.0}}}, AWGN(), 0
        self.helper, self.taps = folder / "helper.py", folder / "taps.txt"
        self.helper.write_text("def no(snr_db):\n    return 10 ** (-snr_db / 10)\n")
        self.taps.write_text("0.05")

    def __call__(self, batch_size, snr_db):
        helper = {}
        exec(self.helper.read_text(), helper)
        BinarySource()([1 + self.skips, 64])
        bits, no = BinarySource()([batch_size, self.length]), as_tensor(helper["no"](snr_db))
        x = as_array(self.amplifier(Mapper("qam", 4)(bits)))
        y = self.noise(as_tensor(x + np.loadtxt(self.taps) * np.roll(x, self.order, 1)), no)
        llrs = as_array(self.demapper(y * self.config["rx"]["front_end"]["gain"], no))
        return bits, (llrs.reshape(-1, 4) @ self.weights).reshape(llrs.shape) > 0


CHANGES = {
    "another layer": lambda s: vars(s).update(amplifier=sd.SalehAmplifier(12.0)),
    "a layer's argument": lambda s: vars(s).update(amplifier=sd.RappAmplifier(6.3)),
    "retrained weights": lambda s: vars(s).update(weights=s.weights + 0.01 * np.eye(4, k=1)),
    "a value deep in a config": lambda s: s.config["rx"]["front_end"].update(gain=1.01),
    "a helper in another module": lambda s: s.helper.write_text("no = lambda x: 10 ** (-x / 9.9)"),
    "a data file": lambda s: s.taps.write_text("0.06"),
    "another noise": lambda s: vars(s).update(noise=sd.AdditiveNoise("laplace")),
    "another block length": lambda s: vars(s).update(length=404),
    "another delay": lambda s: vars(s).update(order=2),
    "one more random draw": lambda s: vars(s).update(skips=1),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_refused_and_a_restart_keeps_the_old_counts(change, tmp_path):
    study, path, grid = Study(tmp_path), tmp_path / "run", {"snr_db": [60, 10]}
    old = sweep(study, grid, path=path).sort_values("snr_db", ignore_index=True)
    CHANGES[change](study)
    with pytest.raises(ValueError, match=r"another link.*restart=True"):
        sweep(study, grid, path=path)
    pd.testing.assert_frame_equal(sweep(study, grid, path=path, restart=True), sweep(study, grid))
    pd.testing.assert_frame_equal(sd.evaluation.load_sweep(path / "earlier-1"), old)


def test_another_source_of_the_same_link_resumes_without_a_word(tmp_path, recwarn):
    def renamed(batch_size, snr_db):  # With a comment.
        return coins("pairs")(batch_size, snr_db)

    tables = [sweep(link, {"snr_db": 0}, path=tmp_path) for link in (coins("pairs"), renamed)]
    pd.testing.assert_frame_equal(*tables)
    assert not recwarn


def test_rounding_is_no_change_even_where_a_decoder_is_chaotic(tmp_path):
    encoder = LDPC5GEncoder(100, 200)

    def make_link(rounding=0.0, num_iter=40):
        decoder = LDPC5GDecoder(encoder, cn_update="minsum", num_iter=num_iter)

        def link(batch_size, snr_db):
            bits, snr = BinarySource()([batch_size, 100]), 10 ** (snr_db / 10)
            llrs = config.np_rng.normal(2 * snr * (2 * as_array(encoder(bits)) - 1), 2 * snr**0.5)
            llrs *= 1 + rounding * np.random.default_rng(0).normal(size=llrs.shape)
            return bits, decoder(as_tensor(llrs)), {"llr": np.abs(llrs)}

        return link

    run = functools.partial(sweep, grid={"snr_db": 1}, batch_size=32, max_batches=1)
    first, rounded = run(make_link(), path=tmp_path), make_link(1e-6)
    assert run(rounded)["bit_errors"].item() != first["bit_errors"].item()
    pd.testing.assert_frame_equal(run(rounded, path=tmp_path), first)
    with pytest.raises(ValueError, match="another link"):
        run(make_link(num_iter=2), path=tmp_path)


def test_a_curve_without_errors_is_replayed_whole(tmp_path):
    run = functools.partial(sweep, grid={"snr_db": 0}, max_batches=50, path=tmp_path)
    run(coins("coins", 0))
    assert run(coins("coins", 1e-12))["status"].item() == "no errors"
    with pytest.raises(ValueError, match="another link"):
        run(coins("coins", 3e-4))


def test_another_link_cannot_add_a_curve_of_its_own(tmp_path):
    sweep(flipping, {"length": 40, "snr_db": 0}, path=tmp_path)
    with pytest.raises(ValueError, match="another link"):
        sweep(lambda length: coins("coins"), {"length": 30, "snr_db": 0}, path=tmp_path)
    sweep(flipping, {"length": 30, "snr_db": 0}, path=tmp_path)
    assert sd.evaluation.load_sweep(tmp_path)["length"].tolist() == [30, 40]
