"""A case for every public layer. The contract test fails for a layer that has none."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from keras import ops
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
from sionna.phy.ofdm import PilotPattern, ResourceGrid

import sionna_diffusion as sd
from tests.helpers import as_array, as_tensor, complex_normal, qam_points, untraced

LENGTH = 6
NUM_BITS = 15
SMALL_PASSBAND = {
    "fft_size": 6,
    "cyclic_prefix_length": 1,
    "samples_per_symbol": 4,
    "span_in_symbols": 4,
    "carrier_frequency": 9e6,
}
TINY_SWIN = {"tile_size": 12, "num_channels": (4,), "num_blocks": (2,), "architecture": "swin"}
TINY_CODER = {"tile_size": 4, "num_channels": 4, "num_blocks": 1}


def signal(batch):
    return {"x": complex_normal((*batch, LENGTH))}


def noisy(batch):
    return signal(batch) | {"no": np.array(0.1)}


def received(batch):
    return {"y": complex_normal((*batch, LENGTH)), "no": np.array(0.1)}


def faded(batch):
    h = complex_normal((*batch, LENGTH), seed=1)
    return received(batch) | {"h": h, "err_var": np.full(h.shape, 0.01)}


def informed(batch):
    return faded(batch) | {"prior": complex_normal((*batch, LENGTH, 4), 4.0, seed=2).real}


def bits(batch):
    return {"bits": np.random.default_rng(0).integers(2, size=(*batch, NUM_BITS)).astype(float)}


def shaped(**options):
    return sd.ShapedConstellation("qam", 4, sd.maxwell_boltzmann(4, entropy=3.8), **options)


def built(arguments):
    """Layers among the arguments are given as partial functions, and built anew each time."""
    return [item() if isinstance(item, functools.partial) else item for item in arguments]


def transmitter():
    return sd.PASTransmitter(shaped(), LENGTH, 0.84, k=NUM_BITS)


def pairs(batch):
    return {"x": complex_normal((*batch, LENGTH, 2)).real, "sigma": np.array(0.3)}


def picture(batch):
    return {"x": complex_normal((*batch, 5, 3, 2)).real, "sigma": np.array(0.3)}


def array_channel(batch):
    return {"h": complex_normal((*batch, 8, 3)), "no": np.array(0.1)}


def pilots(batch):
    """Two paths and a little noise, of unit power behind the unitary `combiner`."""
    steering = sd.nearfield.steering_vectors(8, 28e9, [-20.0, 35.0])
    spectra = np.exp(-1j * np.outer([0.3, 1.4], np.arange(3)))
    h = (steering * complex_normal((*batch, 1, 2))) @ spectra + complex_normal((*batch, 8, 3), 1e-3)
    h /= np.sqrt(np.mean(np.abs(h) ** 2, axis=(-2, -1), keepdims=True))
    return {"y": np.fft.fft(h, axis=-2, norm="ortho"), "no": np.array(0.1)}


def real_samples(batch):
    return {"samples": complex_normal((*batch, 58)).real}


def image(batch):
    return {"images": np.random.default_rng(0).uniform(0.2, 0.8, (*batch, 5, 4, 3))}


def tiny_grid():
    """Two pilots in an OFDM symbol with data, and a guard."""
    mask = np.zeros((1, 1, 2, LENGTH - 1), np.int32)
    mask[0, 0, 0, [1, 3]] = 1
    pilots = PilotPattern(mask, as_tensor([[[1, 1j]]]))
    return ResourceGrid(2, LENGTH, 15e3, 1, 1, 1, (1, 0), pilot_pattern=pilots)


def estimated(batch):
    h_hat = complex_normal((*batch, 1, 2, 1, 1, 2, LENGTH - 1), seed=1)
    y = complex_normal((*batch, 1, 2, 2, LENGTH))
    return {"y": y, "h_hat": h_hat, "err_var": np.array(0.01), "no": np.array(0.1)}


def on_tiny_grid(batch):
    return {name: estimated(batch)[name] for name in ("y", "no")}


def detected(batch):
    """A flat channel whose estimate fits ``y``, as a loop that estimates the noise needs it."""
    h = complex_normal((*batch, 1, 2, 1, 1), seed=1)
    x = np.random.default_rng(2).choice(qam_points(4), (*batch, 1, 1, 2, LENGTH))
    x[..., 0, [0, 2, 4]], x[..., 1, 0] = (0, 1, 1j), 0
    y = h * x + complex_normal((*batch, 1, 2, 2, LENGTH), 0.03)
    h_hat = h[..., None, None] + complex_normal((*batch, 1, 2, 1, 1, 2, LENGTH - 1), 0.01, 3)
    return {"y": y, "h_hat": h_hat, "err_var": np.array(0.01), "no": np.array(0.1)}


def short_config():
    """One resource block and two OFDM symbols."""
    return PUSCHConfig(mapping_type="B", symbol_allocation=[0, 2], n_size_bwp=1)


def short_uplink():
    return PUSCHTransmitter(short_config(), return_bits=False, precision="single")


def payloads(batch):
    return {"inputs": np.random.default_rng(0).integers(2, size=(*batch, 1, 24)).astype(float)}


@functools.cache
def _short_slots():
    return as_array(
        short_uplink()(as_tensor(np.random.default_rng(0).integers(2, size=(8, 1, 24))))
    )


def uplink_slots(batch):
    x = _short_slots()[: int(np.prod(batch))].reshape(*batch, 1, 1, 2, 12)
    return {"y": x + complex_normal(x.shape, 1e-3)}


def channel_llrs(batch):
    return {"llr_ch": complex_normal((*batch, 44), 8.0).real - 3}


def modulator():
    return sd.PassbandModulator("lfdma", **SMALL_PASSBAND)


def combiner():
    return sd.HybridCombiner(8, 4, 2, matrix=np.fft.fft(np.eye(8), norm="ortho"))


def somp():
    return sd.PolarSOMP(combiner(), 28e9, 2)


@dataclasses.dataclass
class Case:
    """``cls(*args, **options)``, or the shipped model ``pretrained``, with inputs for it."""

    cls: type
    args: tuple = ()
    options: dict = dataclasses.field(default_factory=dict)
    inputs: Callable = signal
    pretrained: str | None = None
    #: Its output is random.
    random: bool = False
    #: "exact", "straight-through", or None where a gradient has no meaning.
    gradient: str | None = "exact"
    gradient_tolerance: float = 0.03
    #: What its warning says at ``no = 1e-5``, if it is a shipped model whose work depends on that.
    warned_snr: str | None = "50.0 dB"
    #: The arguments that switch the impairment off.
    identity: tuple | None = None
    #: Constructor arguments that must be refused, each with the name that the error gives.
    bad: dict = dataclasses.field(default_factory=dict)
    untrained: bool = False
    #: Its initial weights are random. By default they are if it warns that it is untrained.
    network: bool | None = None
    #: Its weights start at zero, where most of its work has no effect, so the tests move them.
    stirred: bool = False
    #: PyTorch leaves it out of a compiled graph.
    eager_on_torch: bool = False
    #: Its eager calls run without their inner graph here, which each test would trace anew.
    slow_to_trace: bool = False
    #: It calls NumPy, so it does not run under XLA and splits PyTorch's graph.
    on_host: bool = False
    #: For a layer that takes no tensors: ``via(layer, x)`` calls it for an output like ``x``.
    via: Callable | None = None

    def make(self, **changes):
        with untraced() if self.slow_to_trace else contextlib.nullcontext():
            if self.pretrained:
                options = dict(zip(self.options, built(self.options.values()), strict=True))
                return self.cls.from_pretrained(self.pretrained, **options | changes)
            layer = self.cls(*built(self.args), **self.options | changes)
        rng = np.random.default_rng(0)
        for weight in layer.weights if self.stirred else ():
            if weight.name != "training_record" and not as_array(weight).any():
                weight.assign(rng.uniform(0, 0.03, weight.shape))
        return layer

    def runner(self, layer):
        return functools.partial(self.via, layer) if self.via else layer


NAN = float("nan")
_custom = functools.partial(Constellation, "custom", 3, np.exp(2j * np.pi * np.arange(8) / 8))
_shaped = functools.partial(shaped)
_combiner, _somp = functools.partial(combiner), functools.partial(somp)
_modulator, _clipper = functools.partial(modulator), functools.partial(sd.Clipper, 1.5)
TINY_UNET = {"multipliers": (1, 2), "num_blocks": 1, "attention_levels": (1,), "num_groups": 2}
TINY_REFINER = {
    "num_delays": 2,
    "network": TINY_UNET
    | {"num_channels": 2, "multipliers": (1,), "attention_levels": (), "num_groups": 0},
}
_roll = functools.partial(Case, sd.DiffusionReceiver, pretrained="swiss-roll")
_impaired = functools.partial(Case, sd.DiffusionDemapper, pretrained="impaired-64qam")
_grid, _one_stream = functools.partial(tiny_grid), StreamManagement(np.array([[1]]), 1)
_detecting = _grid, _one_stream, "qam", 4

CASES = {
    "distortion": Case(
        sd.HardwareImpairment, (0.05,), random=True, identity=(0,), bad={"kappa": (-0.1,)}
    ),
    "quantizer": Case(sd.Quantizer, (3,), gradient="straight-through", bad={"num_bits": (0,)}),
    "quantizer-lloyd-max": Case(
        sd.Quantizer,
        (3, 2.0, "lloyd_max"),
        gradient="straight-through",
        bad={"full_scale": (3, 0), "spacing": (3, None, "log")},
    ),
    "rapp": Case(sd.RappAmplifier, (3.0,), identity=(np.inf,), bad={"smoothness": (3, 0)}),
    "saleh": Case(sd.SalehAmplifier, (6.0,), identity=(np.inf,), bad={"backoff_db": (NAN,)}),
    "memory-polynomial": Case(
        sd.MemoryPolynomialAmplifier,
        (complex_normal((3, 4)), 1, 1.5),
        identity=([[1.0]],),
        bad={"coefficients": ([[NAN]],), "lookahead": ([[1.0]], 1)},
    ),
    "iq-imbalance": Case(sd.IQImbalance, (0.7, 4.0), identity=(0, 0), bad={"phase_deg": (0, "4")}),
    "phase-noise": Case(sd.PhaseNoise, (3.0,), random=True, identity=(0,), bad={"std_deg": (-1,)}),
    "phase-noise-wiener": Case(
        sd.PhaseNoise, (3.0, "wiener"), random=True, bad={"process": (1, "pink")}
    ),
    "laplace": Case(
        sd.AdditiveNoise, ("laplace",), inputs=noisy, random=True, bad={"distribution": ("t",)}
    ),
    "impulsive": Case(sd.AdditiveNoise, ("impulsive",), inputs=noisy, random=True),
    "mlp": Case(sd.diffusion.MLPDenoiser, inputs=pairs, untrained=True, bad={"num_units": (2, 0)}),
    "receiver-untrained": Case(
        sd.DiffusionReceiver,
        inputs=received,
        untrained=True,
        bad={"sampler": ("euler",), "num_steps": ("mean", 5), "start": ("ddim", 5, "first")},
    ),
    "receiver": _roll(inputs=faded),
    "receiver-ddpm": _roll(options={"sampler": "ddpm", "num_steps": 3}, inputs=faded, random=True),
    "receiver-published": _roll(
        options={"sampler": "ddpm", "num_steps": 3, "start": "last"},
        warned_snr=None,
        inputs=received,
        random=True,
    ),
    "receiver-exact-ddim": Case(
        sd.DiffusionReceiver,
        ("ddim", 3, "matched", qam_points(4)),
        inputs=faded,
        bad={"constellation": ("mean", None, "matched", [[1, 2]])},
    ),
    "demapper": _impaired(inputs=faded),
    "demapper-hard": _impaired(options={"hard_out": True}, inputs=received, gradient=None),
    "demapper-untrained-custom": Case(
        sd.DiffusionDemapper,
        (None, None, _custom),
        inputs=received,
        untrained=True,
        bad={"constellation_type": ("psk", 2), "num_bits_per_symbol": ("qam", 3)},
    ),
    "demapper-memory": Case(
        sd.DiffusionDemapper,
        ("qam", 4),
        {"memory": 2, "num_units": 8},
        inputs=informed,
        slow_to_trace=True,
        untrained=True,
    ),
    "fitted-demapper": Case(
        sd.baselines.FittedDemapper,
        ("qam", 4),
        {"memory": 2, "per_point": True},
        inputs=informed,
        slow_to_trace=True,
        untrained=True,
        network=False,
        bad={"num_bits_per_symbol": ("qam", 3)},
    ),
    "shaped-constellation": Case(
        sd.ShapedConstellation,
        ("custom", 2, [0.5, 0.3, 0.2, 0]),
        {"points": [1, 2j, -3, 4], "trainable": True},
        via=lambda layer, x: ops.broadcast_to(layer()[1], ops.shape(x)),
        gradient=None,
        bad={"probabilities": ("qam", 2, [1, 1, 1, 1]), "points": ("custom", 2)},
    ),
    "shaped-source": Case(
        sd.ShapedSymbolSource,
        (_shaped,),
        via=lambda layer, x: layer(ops.shape(x)),
        random=True,
        gradient=None,
        bad={"constellation": ("qam",)},
    ),
    "pcs-demapper": Case(
        sd.PCSDemapper, (_shaped,), inputs=faded, bad={"hard_out": ([1, -1], "no")}
    ),
    "pcs-mapper": Case(
        sd.PCSMapper,
        (_shaped, LENGTH, "ess"),
        {"k": NUM_BITS},
        inputs=bits,
        gradient=None,
        on_host=True,
        bad={"num_symbols": ([1, -1], 8193), "matcher": ([1, -1], 5, "huffman")},
    ),
    "pas-transmitter": Case(
        sd.PASTransmitter,
        (_shaped, LENGTH, 0.84),
        {"k": NUM_BITS},
        inputs=bits,
        gradient=None,
        on_host=True,
        bad={"coderate": (qam_points(6), 100, 0.5), "num_symbols": (qam_points(6), 2000, 0.9)},
    ),
    "pas-receiver": Case(
        sd.PASReceiver,
        (functools.partial(transmitter), None, 2),
        inputs=received,
        gradient=None,
        on_host=True,
        bad={"transmitter": (None,)},
    ),
    "unet": Case(
        sd.diffusion.UNet,
        (2, 3, 4),
        TINY_UNET,
        inputs=picture,
        network=True,
        bad={"num_inputs": (0, 2)},
    ),
    "combiner": Case(
        sd.HybridCombiner,
        (8, 2, 3),
        {"seed": 1},
        inputs=array_channel,
        random=True,
        bad={"num_rf_chains": (8, 9, 1), "num_pilots": (8, 8, 513)},
    ),
    "somp": Case(
        sd.PolarSOMP,
        (_combiner, 28e9, 2),
        inputs=pilots,
        bad={"combiner": (None, 28e9), "num_atoms": (_combiner, 28e9, 9)},
    ),
    "off-grid": Case(
        sd.OffGridEstimator,
        (_combiner, 28e9, 1e5),
        {"max_paths": 2},
        inputs=pilots,
        gradient=None,
        on_host=True,
        bad={"subcarrier_spacing": (_combiner, 28e9, 0)},
    ),
    "refiner": Case(
        sd.DiffusionRefiner,
        (_somp,),
        TINY_REFINER | {"num_rounds": 0},
        inputs=pilots,
        untrained=True,
        bad={"estimator": (_combiner,), "num_steps": (_somp, "mean", 5)},
    ),
    "refiner-rounds": Case(
        sd.DiffusionRefiner,
        (_somp,),
        TINY_REFINER | {"num_rounds": 1},
        pilots,
        untrained=True,
        gradient_tolerance=0.1,  # The step lengths of conjugate gradients count as constants.
    ),
    "modulator": Case(
        sd.PassbandModulator,
        ("ifdma",),
        SMALL_PASSBAND,
        inputs=lambda batch: {"symbols": signal(batch)["x"]},
        bad={"scheme": ("tdma",)},
    ),
    "demodulator": Case(
        sd.PassbandDemodulator, (_modulator,), inputs=real_samples, bad={"modulator": ("ofdma",)}
    ),
    "passband-noise": Case(
        sd.PassbandNoise,
        inputs=lambda batch: real_samples(batch) | {"no": np.array(0.1)},
        random=True,
    ),
    "passband-channel": Case(
        sd.PassbandChannel,
        (_modulator, _clipper),
        inputs=noisy,
        random=True,
        bad={"clipper": (_modulator, 2)},
    ),
    "clipper": Case(
        sd.Clipper,
        (1.2, "rms"),
        {"band": (-0.2, 0.3), "num_rounds": 2},
        identity=(np.inf,),
        bad={"ratio": (0,), "reference": (1, "peak")},
    ),
    "precoder": Case(sd.DFTPrecoder, (3,), bad={"size": (0,)}),
    "deprecoder": Case(sd.DFTDeprecoder, (3,), inputs=received, bad={"method": (3, "mrc")}),
    "image-encoder": Case(
        sd.jscc.ImageEncoder,
        (1 / 8,),
        TINY_CODER,
        inputs=image,
        network=True,
        bad={"bandwidth_ratio": (12,)},
    ),
    "image-decoder": Case(sd.jscc.ImageDecoder, (1 / 8,), TINY_CODER, inputs=faded, network=True),
    "image-encoder-swin": Case(
        sd.jscc.ImageEncoder, (1 / 8,), TINY_SWIN, inputs=image, network=True
    ),
    "fading": Case(sd.RayleighFading, (0.1,), inputs=noisy, random=True, bad={"error_std": (-1,)}),
    "equalizer": Case(
        sd.CDDMEqualizer,
        (LENGTH, (2, 2)),
        {"network": {"num_channels": 2}},
        inputs=faded,
        untrained=True,
        bad={"num_symbols": (0,), "shape": (6, (2,))},
    ),
    "image-link": Case(
        sd.ImageLink,
        (1 / 8,),
        TINY_CODER,
        inputs=lambda batch: image(batch) | {"no": np.array(0.1)},
        random=True,
        untrained=True,
        bad={"channel": (1 / 8, "awgn")},
    ),
    "image-link-spread": Case(
        sd.ImageLink,
        (1 / 8, functools.partial(sd.RayleighFading)),
        TINY_CODER | {"spread": True},
        inputs=lambda batch: image(batch) | {"no": np.array(0.1)},
        random=True,
        untrained=True,
    ),
    "image-link-adaptive": Case(
        sd.ImageLink,
        (1 / 48,),
        {"architecture": "adaptive", "num_channels": 2, "num_blocks": 0},
        inputs=lambda batch: image(batch) | {"no": np.array(0.1)},
        random=True,
        untrained=True,
        stirred=True,
        eager_on_torch=True,
        gradient=None,  # Its scale and digits are whole numbers, so it moves in small steps.
    ),
    "ofdm-hardware": Case(
        sd.OFDMHardware,
        (_grid, functools.partial(sd.RappAmplifier, 3.0)),
        {"keep_power": True},
        inputs=lambda batch: {"x": complex_normal((*batch, 2, LENGTH))},
        identity=(_grid,),
        bad={"resource_grid": (None,), "layers": (_grid, [3]), "oversampling": (_grid, (), 0)},
    ),
    "detector": Case(
        sd.DiffusionDetector,
        _detecting,
        {"num_iterations": 1},
        inputs=detected,
        eager_on_torch=True,
        slow_to_trace=True,
        stirred=True,
        bad={"stream_management": (_grid, 1, "qam", 4)},
    ),
    "fitted-detector": Case(
        sd.baselines.FittedDetector,
        _detecting,
        {"num_iterations": 1},
        inputs=detected,
        eager_on_torch=True,
        slow_to_trace=True,
        untrained=True,
        network=False,
        gradient=None,
    ),
    "layered-decoder": Case(
        sd.nr.LayeredDecoder,
        (functools.partial(LDPC5GEncoder, 20, 44, 2),),
        {"hard_out": False, "num_iter": 2},
        inputs=channel_llrs,
        eager_on_torch=True,
        slow_to_trace=True,
        bad={"encoder": (None,)},
    ),
    "uplink-transmitter": Case(
        sd.nr.UplinkTransmitter,
        (short_config(), False),
        {"transform_precoding": True},
        inputs=payloads,
        eager_on_torch=True,
        gradient=None,
        bad={"transmitter": (None,), "return_bits": (short_config(), "no")},
    ),
    "joint-receiver": Case(
        sd.JointReceiver,
        (functools.partial(short_uplink),),
        {"num_rounds": 1, "num_iter": 2},
        inputs=uplink_slots,
        eager_on_torch=True,
        slow_to_trace=True,
        gradient=None,
        bad={"transmitter": (None,)},
    ),
    "channel-estimator": Case(
        sd.DiffusionChannelEstimator,
        options={"resource_grid": _grid, "array": None},
        inputs=on_tiny_grid,
        pretrained="umi-4x4",
        slow_to_trace=True,
        warned_snr="45.9 dB",  # It measures the power of its inputs.
        bad={"resource_grid": (None,), "interpolation_type": (_grid, "cubic")},
    ),
}
