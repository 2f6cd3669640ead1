"""The receivers and demappers that are compared. Each network gets the same steps and inputs."""

import functools
from typing import Any

import numpy as np
from keras import ops
from sionna.phy import config
from sionna.phy.mapping import Demapper, SymbolLogits2LLRs

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size, Tensor, as_array, as_tensor, links

from .system import CHANNELS, Chain, Scenario, draw_symbols

DEFAULT, PUBLISHED = "Ours: the posterior mean", "DDPM, as published"
DNN, LMMSE, LIMIT = "DNN", "LMMSE", "MMSE"
CENTROIDS, EXACT = "Sionna's, each point fitted", "Exact likelihood"

#: By the kind of noise, and then by the label of the curve: ``(y, no, h) -> x_hat``.
Receivers = dict[str, dict[str, Any]]


class Compiled:
    """A ``receiver`` that takes arrays, and is compiled if that pays at this size."""

    def __init__(self, receiver: sd.DiffusionReceiver, size: Size) -> None:
        self.receiver = receiver
        self._function = sd.evaluation.compile_function(receiver, size.graph_mode)

    def __call__(self, *inputs: np.ndarray) -> Tensor:
        return self._function(*map(as_tensor, inputs))


def as_published(source: str, num_steps: int) -> sd.DiffusionReceiver:
    """Trained with the paper's objective, and sampled from the last step as in the paper."""
    receiver = sd.DiffusionReceiver("ddpm", start="last")
    receiver.fit_source(draw_symbols(source, 100_000), objective="published", num_steps=num_steps)
    return receiver


def receivers(source: str, size: Size) -> Receivers:
    """All receivers of one source. As in the paper, only the DNN is retrained for other noise."""
    ours, num_steps = sd.DiffusionReceiver(), size.pick(tiny=2, quick=300, full=3000)
    ours.fit_source(draw_symbols(source, 100_000), num_steps=num_steps)
    published = Compiled(as_published(source, num_steps), size)

    def beside_dnn(link: Scenario) -> dict[str, Any]:
        dnn, shape = sd.baselines.DNNReceiver(), (64 if size is Size.TINY else 4096, 128)
        no = 10 ** (-config.np_rng.uniform(-30, 30, (shape[0], 1)) / 10)
        dnn.fit_measurements(*link.transmit(shape, no), num_steps=num_steps)
        return {DEFAULT: ours, PUBLISHED: published, DNN: dnn, LMMSE: sd.baselines.wiener}

    return {
        "gaussian": beside_dnn(Scenario(source, fading=False, kappa_t=0, kappa_r=0)),
        "laplace": beside_dnn(Scenario(source, **CHANNELS["Laplacian"])),
    }


def rival_demappers(chain: Chain, snr_db: float, size: Size) -> dict[str, Any]:
    """The classical demappers, fitted at the very SNR where they are measured, and the limit."""
    fitted = functools.partial(links.fitted_demapper, chain.channel, 6, (snr_db, snr_db), size)
    sionna, to_llrs = Demapper("app", "qam", 6), SymbolLogits2LLRs("app", 6)

    def zero_forcing(y: Tensor, no: Tensor, h: Tensor = None) -> Tensor:
        return sionna(y, no) if h is None else sionna(y / h, no / as_tensor(abs(as_array(h)) ** 2))

    def exact(y: Tensor, no: Tensor) -> Tensor:
        assert chain.log_likelihood is not None
        llrs = to_llrs(as_tensor(chain.log_likelihood(as_array(y)[..., None], float(no))))
        return ops.reshape(llrs, (len(y), -1))

    rivals = {links.FITTED: fitted(), CENTROIDS: fitted(per_point=True), links.SIONNA: zero_forcing}
    return rivals if chain.log_likelihood is None else rivals | {EXACT: exact}
