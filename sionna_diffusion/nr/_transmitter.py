"""The transmitter of 5G's uplink, with what Sionna's leaves out."""

from collections.abc import Sequence
from typing import Any, Self

import keras
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._tensors import from_rows, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._segmentation import Format
from sionna_diffusion.nr._description import describe
from sionna_diffusion.nr._dmrs import slot_numbers
from sionna_diffusion.nr._modulator import Modulator
from sionna_diffusion.nr._shaping_choice import choose
from sionna_diffusion.nr._uplink import Uplink
from sionna_diffusion.ofdm._hardware import OFDMHardware
from sionna_diffusion.ofdm._live_pilots import LivePilots
from sionna_diffusion.shaping import ShapedConstellation
from sionna_diffusion.shaping._bits import bit_rows


@register
class UplinkTransmitter(Block):
    """Replaces Sionna's ``PUSCHTransmitter``, and adds shaping, transform precoding and hardware.

    Each user has its own MCS, and ``n_start_bwp`` shifts the DMRS. `JointReceiver` decodes all
    that it sends.

    Parameters
    ----------
    configs : a ``PUSCHConfig``, or a list with one for each user
    return_bits, output_domain : bool, and "freq" or "time"
        As for Sionna's transmitter. `Waveform` gives the standard's samples.
    shaping : bool or `ShapedConstellation`, or a list with one for each user
        Probabilistic amplitude shaping, at the payload and power of the MCS. It is not standard
        5G, and does not run under XLA. True chooses a Maxwell-Boltzmann distribution.
    coderate : float, optional
        Of the LDPC code of a shaped user. By default it is chosen.
    transform_precoding : bool
        Send SC-FDMA, with its low-PAPR DMRS. On Sionna 1 the configs may ask for it too.
    hardware : a layer of the time signal for all users, or a list with an entry for each
        An entry is a layer, a list of layers that run in turn, or None. If there is one user, the
        list itself may be that of its layers.
    keep_power : bool
        Radiate the same power with hardware as without, as in `OFDMHardware`.
    standard_dmrs : bool
        Sionna 1 numbers the DMRS symbols of mapping type B from the allocation's start. With True,
        they are numbered from the slot's start on either Sionna, as a real radio needs it.

    Input
    -----
    inputs : the batch size, or the payload bits [..., num_tx, tb_size]
        If the users differ in their MCS or layers, the bits are a list with ``[..., tb_size]``.
    slot_number : int, or one for each slot, optional keyword

    Output
    ------
    x : [..., num_tx, num_antenna_ports, num_ofdm_symbols, num_subcarriers], complex
        In the time domain, samples replace the last two axes.
    bits : shaped as above; only with ``return_bits``

    Examples
    --------
    >>> from sionna.phy.nr import PUSCHConfig
    >>> transmitter = sd.nr.UplinkTransmitter(
    ...     PUSCHConfig(), transform_precoding=True, hardware=sd.RappAmplifier(3.0)
    ... )
    >>> x, bits = transmitter(2, slot_number=5)
    >>> bool(keras.ops.all(sd.JointReceiver(transmitter)(x, slot_number=5) == bits))
    True
    """

    def __init__(
        self,
        configs: Any,
        return_bits: bool = True,
        output_domain: str = "freq",
        *,
        shaping: Any = False,
        coderate: float | None = None,
        transform_precoding: bool = False,
        hardware: Any = None,
        keep_power: bool = True,
        standard_dmrs: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.return_bits = check_choice("return_bits", return_bits, (False, True))
        self.output_domain = check_choice("output_domain", output_domain, ("freq", "time"))
        self.keep_power = check_choice("keep_power", keep_power, (False, True))
        if not isinstance(configs, dict):
            check_choice("standard_dmrs", standard_dmrs, (False, True))
            check_choice("transform_precoding", transform_precoding, (False, True))
            configs = _shaped(
                describe(configs, standard_dmrs, transform_precoding), shaping, coderate
            )
        self._uplink = uplink = Uplink(configs)
        self._modulator = Modulator(uplink, self.precision, output_domain == "time")
        uplink.live = LivePilots(self.resource_grid, self.precision)
        self._hardware = [
            OFDMHardware(
                self.resource_grid, layers, keep_power=keep_power, precision=self.precision
            )
            for layers in _chains(hardware, len(uplink.users))
        ]

    @property
    def resource_grid(self) -> ResourceGrid:
        """Sionna's grid. If the users differ in their layers, each layer is a transmitter in it."""
        return self._modulator.resource_grid

    @property
    def pilot_pattern(self) -> PilotPattern:
        """That of the `resource_grid`."""
        return self.resource_grid.pilot_pattern

    @property
    def constellations(self) -> list[ShapedConstellation]:
        """For each user, the points and how often each is really sent."""
        pairs = map(self._uplink.constellation, range(len(self._uplink.users)))
        return [
            ShapedConstellation("custom", len(p).bit_length() - 1, p, points=x) for x, p in pairs
        ]

    @property
    def coderates(self) -> list[float]:
        """For each user, the rate of the LDPC code."""
        parts = map(self._uplink.segmentation, range(len(self._uplink.users)))
        return [own.num_blocks * int(own.encoder.k) / len(own.blocks) for own in parts]

    def call(self, inputs: Any, *, slot_number: Any = None) -> Any:
        x = self._send(inputs, slot_number)
        return (x, inputs) if self.return_bits else x

    # The matcher runs in NumPy, and the default slot number depends on the grid's pilots.
    @backend.untraced
    def _send(self, inputs: Any, slot_number: Any) -> Tensor:
        is_stacked, formats = self._uplink.description["is_stacked"], self._uplink.formats
        users = ops.unstack(inputs, len(formats), -2) if is_stacked else inputs
        rows = [bit_rows(bits, form.tb_size) for bits, form in zip(users, formats, strict=True)]
        x = self._modulator.grid(rows, slot_numbers(self._uplink, slot_number, users[0], 1))
        if self._hardware:
            parts = zip(self._hardware, ops.split(x, len(self._hardware), 1), strict=True)
            x = ops.concatenate([hardware(part) for hardware, part in parts], 1)
        return from_rows(self._modulator.output(x), users[0])

    def compute_output_spec(self, inputs: Any, **kwargs: Any) -> Any:
        """The grid or its samples, and the bits if they are returned."""
        grid, uplink = self.resource_grid, self._uplink
        leading = inputs.shape[:-2] if uplink.description["is_stacked"] else inputs[0].shape[:-1]
        last = [grid.num_time_samples] if self.output_domain == "time" else uplink.is_data.shape
        x = keras.KerasTensor((*leading, len(uplink.users), uplink.num_ports, *last), self._cdtype)
        return (x, inputs) if self.return_bits else x

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a description of the slots that holds their shaping."""
        chains = [hardware.get_config()["layers"] for hardware in self._hardware]
        return self._config_of_copy() | {"hardware": chains}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The layer that ``get_config`` described."""
        load = keras.saving.deserialize_keras_object
        chains = [[x if callable(x) else load(x) for x in chain] for chain in config["hardware"]]
        return super().from_config(config | {"hardware": chains})

    def _references(self) -> dict[str, Any]:
        return {"hardware": [list(hardware.layers) for hardware in self._hardware]}

    def _config_of_copy(self) -> dict[str, Any]:
        slot = self._uplink.description | {"slot_number": self._uplink.slot_number()}
        described = dict.fromkeys(("shaping", "transform_precoding", "standard_dmrs"), False)
        return self._config(configs=slot, coderate=None, hardware=None, **described)

    def _convert(self, name: str, value: Any) -> Any:
        """The bits, which are drawn if ``value`` is a batch size."""
        is_stacked, formats = self._uplink.description["is_stacked"], self._uplink.formats
        if not isinstance(value, Sequence) and not len(getattr(value, "shape", ())):
            if not self.return_bits:
                raise ValueError("With return_bits=False, give the bits and not a batch size.")
            count = value if ops.is_tensor(value) else check_integer("batch_size", value, 0)
            shapes: list[Any] = [(count, form.tb_size) for form in formats]
            shapes = [(count, len(formats), formats[0].tb_size)] if is_stacked else shapes
            draws = (backend.uniform_like(ops.zeros(shape, self._rdtype)) for shape in shapes)
            bits = [ops.cast(draw < 0.5, self._rdtype) for draw in draws]
            return bits[0] if is_stacked else bits
        if not is_stacked:
            if not isinstance(value, Sequence) or len(value) != len(formats):
                sizes = [form.tb_size for form in formats]
                raise ValueError(f"The users differ; give a list with {sizes} bits for each slot.")
            return [to_tensor(name, bits, self.precision) for bits in value]
        bits = to_tensor(name, value, self.precision)
        if tuple(bits.shape[-2:]) != (shape := (len(formats), formats[0].tb_size)):
            raise ValueError(f"bits has shape {tuple(bits.shape)}; its last axes must be {shape}.")
        return bits


def _shaped(slot: dict[str, Any], shaping: Any, coderate: float | None) -> dict[str, Any]:
    users = slot["users"]
    each = shaping if isinstance(shaping, Sequence) else [shaping] * len(users)
    if len(each) != len(users) or not all(isinstance(x, bool | ShapedConstellation) for x in each):
        raise ValueError(
            f"shaping is {shaping!r:.60}; use True, False or a ShapedConstellation, or a list with "
            f"one for each of the {len(users)} users."
        )
    if coderate is not None and all(own is False for own in each):
        raise ValueError("coderate is that of shaping. Without shaping, the MCS sets the rate.")
    for user, own in zip(users, each, strict=True):
        if own is not False:
            form = Format(*user["format"])
            user["shaping"] = choose(form, None if own is True else own, coderate)
    return slot | {"is_stacked": all(user["format"] == users[0]["format"] for user in users)}


def _chains(hardware: Any, num_users: int) -> list[list[Any]]:
    """The layers for all users, or for each, or no entry for ideal hardware."""

    def listed(entry: Any) -> list[Any]:
        return [] if entry is None else list(entry) if isinstance(entry, Sequence) else [entry]

    chains = list(map(listed, listed(hardware)))
    if num_users == 1 and chains:
        return [[layer for chain in chains for layer in chain]]
    if len(chains) not in (0, 1, num_users):
        raise ValueError(
            f"hardware has {len(chains)} entries for {num_users} users. For the same layers in "
            "turn at each user, give [[first, second]]."
        )
    return chains
