"""Links that other processes import."""

import os
import time
from pathlib import Path

import numpy as np
from sionna.phy import config
from sionna.phy.mapping import BinarySource


def flipping(length=20, log=None, pause=0.0, fails_at=None):
    """Flips bits of Sionna's source. ``log`` gets a line for each build and each batch."""
    source = BinarySource()

    def note(text):
        if log:
            with Path(log).open("a") as file:
                file.write(f"{os.getpid()} {text}\n")

    note(f"built {length}")

    def link(batch_size, snr_db):
        if snr_db == fails_at:
            raise ZeroDivisionError("no signal")
        time.sleep(pause)
        bits = np.asarray(source([batch_size, length]))
        is_flipped = config.np_rng.random(bits.shape) < 0.1 * 10 ** (-snr_db / 10)
        note("batch")
        return bits, bits * ~is_flipped

    return link


def thresholds(gain_db=0.1, correlation=0.99):
    """A block is lost below an SNR that is normal around 5 dB, or ``gain_db`` less for ours."""

    def link(batch_size, snr_db):
        common, own = config.np_rng.normal(size=(2, batch_size, 1))
        ours = correlation * common + (1 - correlation**2) ** 0.5 * own - gain_db
        return 0 * common, {"theirs": 5 + common > snr_db, "ours": 5 + ours > snr_db}

    return link


def coins(kind, probability=0.1):
    """The links of the stored sweeps. They draw the same on both Sionnas, and must not change."""

    def link(batch_size, snr_db):
        draws = config.np_rng.random((batch_size, 30)) * 10 ** (snr_db / 10)
        b, b_hat = 0 * draws, 1.0 * (draws < probability)
        pairs = b, {"one": b_hat, "other": draws < 0.05}, {"mean": draws}
        return {"coins": (b, b_hat), "means": {"mean": b_hat}, "pairs": pairs}[kind]

    return link
