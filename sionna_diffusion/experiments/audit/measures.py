"""One draw of each check. Ours and Sionna's block get the same examples."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Tensor, as_array, as_tensor, as_text, bits_of

from . import methods, system
from .system import pick, spread

Row = dict[str, Any]
#: Among 500 draws of a tie, chance alone leaves none this many standard errors behind.
CHANCE = 4.0
TOLERANCE_DB = 3.0


def _each(values: Any) -> np.ndarray:
    return np.asarray(values, float).reshape(len(values), -1).mean(1)


def _compared(ours: np.ndarray, theirs: np.ndarray) -> Row:
    """From each example's loss: Sionna's over ours, and our lead in standard errors."""
    floor, leads = 1e-6 * theirs.mean() + 1e-300, theirs - ours
    error = leads.std(ddof=1) / math.sqrt(len(leads)) + 1e3 * floor
    gain_db = 10 * math.log10((theirs.mean() + floor) / (ours.mean() + floor))
    return {"gain_db": gain_db, "lead": leads.mean() / error}


def _claimed(err_var: Tensor, errors: np.ndarray) -> Row:
    return {"err_var_db": 10 * math.log10(_each(as_array(err_var)).mean() / errors.mean())}


def _cross_entropy(bits: np.ndarray, llrs: Tensor) -> np.ndarray:
    """With a floor, since below it a bit is as good as certain."""
    return _each(np.logaddexp(0, (1 - 2 * bits) * as_array(llrs))) + 1e-4


def estimator(max_blocks: int) -> Row:
    """The squared error, against the better of Sionna's two interpolations."""
    setup = system.GridSetup.draw(max_blocks)
    grid = setup.grid()
    slots = setup.slots(grid)
    outputs = [estimate(slots.y, slots.no) for estimate in methods.estimators(setup, grid)]
    ours, *theirs = (_each(np.abs(as_array(h_hat) - slots.h) ** 2) for h_hat, _ in outputs)
    row = _compared(ours, min(theirs, key=np.mean)) | _claimed(outputs[0][1], ours)
    return row | {"setup": setup, "is_blind": setup.num_antennas == grid.num_tx}


def detector(max_blocks: int) -> Row:
    """The bit errors behind Sionna's estimator."""
    setup = system.GridSetup.draw(min(max_blocks, 12))
    grid = setup.grid()
    slots = setup.slots(grid, most=12)
    inputs = slots.y, *methods.estimators(setup, grid)[1](slots.y, slots.no), slots.no
    llrs = (as_array(detect(*inputs)) for detect in methods.detectors(grid))
    return _compared(*(_each((x > 0) != slots.bits) + 1e-4 for x in llrs)) | {"setup": setup}


def demapper(name: str) -> Row:
    """The cross-entropy in Gaussian noise, and with the shipped weights on their own link."""
    is_shipped = name == "DiffusionDemapper" and pick(False, True)
    count = 6 if is_shipped else pick(2, 4, 6, 8)
    snr_db = round(config.np_rng.uniform(*((5, 30) if is_shipped else (-10, 40))), 1)
    bits = bits_of(config.np_rng.integers(2**count, size=(32, 256)), count)
    x, no = Mapper("qam", count)(as_tensor(bits)), as_tensor(10 ** (-snr_db / 10))
    y = sd.AdditiveNoise("gaussian")(system.impaired(x) if is_shipped else x, no)
    if name == "PCSDemapper":
        ours: Any = sd.PCSDemapper(sd.ShapedConstellation("qam", count))
    else:
        ours = methods.shipped_demapper() if is_shipped else sd.DiffusionDemapper("qam", count)
    losses = (_cross_entropy(bits, d(y, no)) for d in (ours, Demapper("app", "qam", count)))
    link = "impaired" if is_shipped else "AWGN"
    return _compared(*losses) | {"setup": f"{2**count}-QAM, {link}, {snr_db} dB"}


def decoder() -> Row:
    """The lost blocks, a little above the capacity of the code's rate."""
    k, rate = round(spread(24, 2000)), config.np_rng.uniform(0.34, 0.9)
    encoder, bits = LDPC5GEncoder(k, math.ceil(k / rate)), BinarySource()([32, k])
    margin_db = round(config.np_rng.uniform(0.5, 2.5) + rate, 1)
    snr = (4**rate - 1) * 10 ** (margin_db / 10)
    signs = 2 * as_array(encoder(bits)) - 1
    llrs = as_tensor(config.np_rng.normal(2 * snr * signs, 2 * math.sqrt(snr)))
    decoders = sd.nr.LayeredDecoder(encoder), LDPC5GDecoder(encoder)
    lost = (np.any(as_array(d(llrs)) != as_array(bits), 1) + 1 / 32 for d in decoders)
    return _compared(*lost) | {"setup": f"k={k}, n={encoder.n}, {margin_db} dB above the capacity"}


def array_estimator(name: str) -> Row:
    """Sionna has no such block, so only ``err_var`` is checked."""
    setup = system.ArraySetup.draw()
    estimate, h = methods.array_estimator(name, setup), setup.channels(16)
    no = setup.scale**2 * 10 ** (-setup.snr_db / 10)
    h_hat, err_var = estimate(estimate.combiner(h, no), no)
    return _claimed(err_var, _each(np.abs(as_array(h_hat) - h) ** 2)) | {"setup": setup}


def checks(max_blocks: int) -> dict[str, Callable[[], Row]]:
    """By the name of the layer."""
    found: dict[str, Callable[[], Row]] = {
        "DiffusionChannelEstimator": functools.partial(estimator, max_blocks),
        "DiffusionDetector": functools.partial(detector, max_blocks),
        "LayeredDecoder": decoder,
    }
    found |= {n: functools.partial(demapper, n) for n in ("DiffusionDemapper", "PCSDemapper")}
    names = "PolarSOMP", "DiffusionRefiner", "OffGridEstimator"
    return found | {name: functools.partial(array_estimator, name) for name in names}


def draw(layer: str, seed: int, index: int, max_blocks: int) -> Row:
    """One row, which its three first arguments reproduce."""
    config.seed = int(np.random.default_rng([seed, index, len(layer)]).integers(2**31))
    with warnings.catch_warnings(), sd.evaluation.no_gradients():
        warnings.filterwarnings("ignore", ".*(is untrained|outside its trained range)")
        row = checks(max_blocks)[layer]()
    return {"layer": layer, "draw": index} | row | {"setup": str(row["setup"])}


def summary(table: pd.DataFrame) -> str:
    """For each layer, how many draws fail either check, and the worst of them."""
    rows, worst = [], []
    for layer, own in table.groupby("layer", sort=False):
        gains, offsets = own["gain_db"].dropna(), own["err_var_db"].dropna()
        row = {"layer": layer, "draws": len(own)}
        if len(gains):
            row |= {"median gain": gains.median(), "worst": gains.min()}
            row["behind"] = (own["lead"] < -CHANCE).sum()
            worst.append(f"{layer}, gain: {own['setup'][gains.idxmin()]}")
        if len(offsets):
            row |= {"err_var from": offsets.min(), "to": offsets.max()}
            row |= {"too small": (offsets < -TOLERANCE_DB).sum()}
            row |= {"too large": (offsets > TOLERANCE_DB).sum()}
            worst.append(f"{layer}, err_var: {own['setup'][offsets.idxmin()]}")
        rows.append(row)
    return "\n".join([as_text(pd.DataFrame(rows), "{:.3g}"), "", "The worst draws:", *worst])
