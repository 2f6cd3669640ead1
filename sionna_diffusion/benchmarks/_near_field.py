"""Benchmarks of SOMP, and the memory of the estimators behind it."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import AntennaArray
from sionna.phy.ofdm import ResourceGrid

from sionna_diffusion import nearfield
from sionna_diffusion.benchmarks._timing import Meter, Row, agreement_row, speed_row
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.evaluation import nmse

_CARRIER_FREQUENCY, _SPACING = 28e9, 100e6 / 256
_NO = 10**-0.5
_BATCH_SIZE = 16


def textbook_somp(sensing: np.ndarray, atoms: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """One channel from whitened ``y``, correlating the residual anew at each step."""
    adjoint, norms = sensing.conj().T, np.sum(np.abs(sensing) ** 2, axis=0)
    residual, support = y, []
    for _ in range(count):
        support.append(np.argmax(np.sum(np.abs(adjoint @ residual) ** 2, axis=1) / norms))
        gains = np.linalg.lstsq(sensing[:, support], y, rcond=None)[0]
        residual = y - sensing[:, support] @ gains
    return atoms[:, support] @ gains


def _first_stage(shape: tuple[int, int], count: int) -> tuple[nearfield.PolarSOMP, Tensor]:
    """The paper's SOMP on rows by columns of antennas, and what it observes of some channels."""
    array = AntennaArray(*shape, "single", "V", "omni", _CARRIER_FREQUENCY)
    num_ant, distances = math.prod(shape), (15.0, 25.0) if shape[0] == 1 else (0.5, 2.0)
    combiner = nearfield.HybridCombiner(num_ant, 16, 32, seed=0)
    somp = nearfield.PolarSOMP(combiner, _CARRIER_FREQUENCY, positions=array)
    model = nearfield.NearFieldChannel(num_ant, _CARRIER_FREQUENCY, 6, *distances, positions=array)
    draw = GenerateOFDMChannel(model, ResourceGrid(1, 256, _SPACING), normalize_channel=True)
    sizes = np.diff([*range(0, count, _BATCH_SIZE), count]).tolist()
    h = np.concatenate([to_numpy(nearfield.from_sionna(draw(n)))[:, 0, 0, 0, 0] for n in sizes])
    return somp, combiner(h, _NO)


def _estimate(num_ant: int, count: int) -> None:
    somp, y = _first_stage((1, num_ant), count)
    to_numpy(somp(y, _NO)[0])


def _refine_and_fit(side: int, count: int) -> None:
    somp, y = _first_stage((side, side), count)
    given = somp.combiner, _CARRIER_FREQUENCY, _SPACING
    to_numpy(
        nearfield.DiffusionRefiner.from_pretrained("near-field-planar", estimator=somp)(y, _NO)[0]
    )
    to_numpy(nearfield.OffGridEstimator(*given, positions=somp.positions)(y, _NO)[0])


def _against_textbook(meter: Meter, name: str, shape: tuple[int, int]) -> Iterator[Row]:
    somp, y = _first_stage(shape, meter.size(_BATCH_SIZE, tiny=2))
    atoms = nearfield.polar_dictionary(256, _CARRIER_FREQUENCY, positions=somp.positions).atoms
    sensing, atoms = (
        m.astype(np.complex64) for m in (somp.combiner.whitened_matrix @ atoms, atoms)
    )
    white = to_numpy(somp.combiner.whiten(y))[0]

    def reference() -> np.ndarray:
        return textbook_somp(sensing, atoms, white, somp.num_atoms)

    for graph_mode, mode in meter.modes.items():
        ours = functools.partial(backend.compile_function(somp, graph_mode), y, _NO)
        rates = np.array([len(y), 1]) / meter.seconds([ours, reference])
        yield speed_row(f"{name} / textbook", mode, rates, "channels")
    yield agreement_row(f"{name} - textbook", float(nmse(reference(), somp(y, _NO)[0][0])))


def rows(meter: Meter) -> Iterator[Row]:
    """Speed and agreement against the textbook, and memory."""
    yield from _against_textbook(meter, "PolarSOMP", (1, 256))
    yield from _against_textbook(meter, "PolarSOMP on 16 by 16", (16, 16))
    count, many = meter.size(64, tiny=1), meter.size(1024, tiny=64)
    yield from meter.memory(f"PolarSOMP, {count} channels", _estimate, 256, count)
    yield from meter.memory(f"PolarSOMP, {many} antennas", _estimate, many, 2)
    side = meter.size(32, tiny=4)
    yield from meter.memory(f"all estimators, {side} by {side} antennas", _refine_and_fit, side, 2)
