"""What a receiver must know of an uplink slot, as plain data, and the checks of it."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter

from sionna_diffusion.core._backend import backend
from sionna_diffusion.fec._sequences import gold_signs
from sionna_diffusion.fec._transport import Format, Transport, scrambling_of
from sionna_diffusion.ofdm._grid import pilot_grid, snapshot
from sionna_diffusion.ofdm._live_pilots import LivePilots

#: What all users of a slot must agree on.
_SHARED = (
    "carrier.subcarrier_spacing",
    "carrier.cyclic_prefix",
    "carrier.slot_number",
    "num_resource_blocks",
    "n_start_bwp",
    "symbol_allocation",
    "dmrs_symbol_indices",
    "dmrs.config_type",
    "dmrs.length",
    "dmrs.num_cdm_groups_without_data",
)


class Uplink:
    """The users of one allocation, from a ``PUSCHTransmitter``, its configs, or a `description`."""

    def __init__(self, source: Any) -> None:
        self.description = slot = source if isinstance(source, dict) else _describe(source)
        self.users, self.num_slots = slot["users"], slot["num_slots"]
        self.formats = [Format(*user["format"]) for user in self.users]
        self.precoders = [np.array(user["precoder"]) @ [1, 1j] for user in self.users]
        #: The user of each stream.
        self.owners = np.repeat(np.arange(len(self.users)), [f.num_layers for f in self.formats])
        keys = [tuple(user["dmrs_ids"]) for user in self.users]
        self._sequences = list(dict.fromkeys(keys))
        #: For each stream, which of the distinct DMRS sequences it sends.
        self.families = [self._sequences.index(keys[user]) for user in self.owners]

        self.dmrs_symbols, width = slot["dmrs_symbols"], 12 * slot["num_resource_blocks"]
        k, length = np.arange(width), slot["dmrs_length"]
        if slot["dmrs_type"] == 1:
            groups, self._positions = k % 2, k // 2
        else:
            groups, self._positions = k % 6 // 2, 2 * (k // 6) + k % 2
        self.is_data = np.ones((slot["num_symbols"], width), bool)
        self.is_data[self.dmrs_symbols] = groups >= slot["num_cdm_groups"]
        #: The pilots without their sequence, ``[streams, symbols, subcarriers]``.
        self.covers = np.zeros((len(self.owners), *self.is_data.shape))
        ports = [port for user in self.users for port in user["ports"]]
        for cover, port in zip(self.covers, ports, strict=True):
            second, group = divmod(port // 2, slot["dmrs_type"] + 1)
            along = (groups == group) * (-1) ** (port * self._positions)
            signs = (-1) ** (second * np.arange(len(self.dmrs_symbols)) % length)
            cover[self.dmrs_symbols] = math.sqrt(slot["num_cdm_groups"]) * np.outer(signs, along)
        self._live: LivePilots | None = None
        if isinstance(source, PUSCHTransmitter):
            self._check_unchanged(source)
            self._live = LivePilots(source.resource_grid, "single")

    def slot_number(self) -> int:
        """The configs', or that of the pilots which have since been put into their transmitter."""
        with backend.outside_graphs():
            if self._live is None or self._live.turns() is None:
                return int(self.description["slot_number"])
            sent = pilot_grid(self._live.snapshot())[0]
        for number in range(self.num_slots):
            if np.allclose(sent, self.pilots(number), atol=1e-4):
                return number
        raise ValueError("The transmitter's pilots were changed, and are not the DMRS of any slot.")

    def grid(self, pilots: np.ndarray) -> dict[str, Any]:
        """The snapshot of a resource grid with these ``pilots``, and a transmitter a stream."""
        slot, (symbols, width) = self.description, self.is_data.shape
        positions = np.flatnonzero(np.broadcast_to(~self.is_data, pilots.shape))
        values = pilots.ravel()[positions]
        sizes = {"num_ofdm_symbols": symbols, "fft_size": width, "num_tx": len(pilots)}
        sizes |= {name: slot[name] for name in ("subcarrier_spacing", "cyclic_prefix_length")}
        sizes |= {"num_streams_per_tx": 1, "num_guard_carriers": [0, 0], "dc_null": False}
        return sizes | {"pilot_positions": positions, "pilots": [values.real, values.imag]}

    def sequences(self, slot_number: int) -> np.ndarray:
        """``[families, DMRS symbols, subcarriers]``, as in TS 38.211, 6.4.1.1.

        They count from the carrier's first resource block, not from the allocation's.
        """
        slot, rows = self.description, []
        positions = self._positions + slot["start_block"] * (6 if slot["dmrs_type"] == 1 else 4)
        for (n_id, n_scid), symbol in itertools.product(self._sequences, self.dmrs_symbols):
            time = slot["symbols_per_slot"] * slot_number + slot["first_symbol"] + symbol + 1
            c_init = (2**17 * time * (2 * n_id + 1) + 2 * n_id + n_scid) % 2**31
            signs = gold_signs(c_init, 2 * positions.max() + 2).reshape(-1, 2)[positions]
            rows.append(signs @ [1, 1j] / math.sqrt(2))
        return np.reshape(rows, (len(self._sequences), len(self.dmrs_symbols), -1))

    def pilots(self, slot_number: int) -> np.ndarray:
        """``[streams, symbols, subcarriers]``."""
        pilots = self.covers.astype(complex)
        pilots[:, self.dmrs_symbols] *= self.sequences(slot_number)[self.families]
        return pilots

    def runs(self) -> Iterator[tuple[Format, list[int]]]:
        """The users in order, with neighbours of one format together."""
        for form, users in itertools.groupby(range(len(self.users)), self.formats.__getitem__):
            yield form, list(users)

    def places(self, form: Format, num_users: int) -> np.ndarray:
        """``[users, coded bits]``: where each lies in ``[bits, streams, symbols, subcarriers]``."""
        shape = form.num_bits_per_symbol, num_users, form.num_layers, self.is_data.size
        places = np.arange(math.prod(shape)).reshape(shape)[..., self.is_data.ravel()]
        return places.transpose(1, 3, 2, 0).reshape(num_users, -1)

    def transports(self, precision: str) -> list[Transport]:
        """One for each of the `runs`, for LLRs in the order of `places`."""
        return [
            Transport(
                form,
                [self.users[user]["scrambling"] for user in users],
                precision,
                self.places(form, len(users)),
                form.num_bits_per_symbol * len(users) * form.num_layers * self.is_data.size,
            )
            for form, users in self.runs()
        ]

    def _check_unchanged(self, transmitter: PUSCHTransmitter) -> None:
        sent = pilot_grid(snapshot(transmitter.resource_grid))[0]
        expected = self.pilots(self.description["slot_number"])
        is_same = sent.shape == expected.shape and np.allclose(sent, expected, atol=1e-4)
        if not is_same or self.formats[0].tb_size != int(transmitter._tb_size):
            raise ValueError(
                "The transmitter's PUSCHConfig was changed after the transmitter was built, so it "
                "no longer says what is sent. Give each transmitter configs of its own."
            )


def _describe(source: Any) -> dict[str, Any]:
    is_sionnas = isinstance(source, PUSCHTransmitter)
    configs = source._pusch_configs if is_sionnas else source
    configs = [configs] if isinstance(configs, PUSCHConfig) else configs
    is_sequence = isinstance(configs, Sequence) and len(configs) > 0
    if not is_sequence or not all(isinstance(config, PUSCHConfig) for config in configs):
        raise ValueError(
            f"transmitter is {source!r:.60}; use a Sionna PUSCHTransmitter, or a list with a "
            "PUSCHConfig for each user."
        )
    _check(configs, is_sionnas)
    first, carrier = configs[0], configs[0].carrier
    spacing, start = 1e3 * carrier.subcarrier_spacing, first.symbol_allocation[0]
    # Sionna's transmitter ignores the start block, and Sionna 1's gives all the first user's MCS.
    users = [_user(config, first if is_sionnas else config) for config in configs]
    _check_ports(users)
    return {
        "is_stacked": is_sionnas,
        "subcarrier_spacing": spacing,
        "cyclic_prefix_length": math.ceil(
            carrier.cyclic_prefix_length * spacing * first.num_subcarriers
        ),
        "slot_number": carrier.slot_number,
        "num_slots": carrier.num_slots_per_frame,
        "symbols_per_slot": carrier.num_symbols_per_slot,
        "start_block": 0 if is_sionnas else first.n_start_bwp,
        "num_resource_blocks": first.num_resource_blocks,
        "first_symbol": start if _counts_from_the_slot() else 0,
        "num_symbols": first.symbol_allocation[1],
        "dmrs_symbols": [int(symbol) - start for symbol in first.dmrs_symbol_indices],
        "dmrs_type": first.dmrs.config_type,
        "dmrs_length": first.dmrs.length,
        "num_cdm_groups": first.dmrs.num_cdm_groups_without_data,
        "users": users,
    }


@functools.cache
def _counts_from_the_slot() -> bool:
    """Whether Sionna numbers the DMRS symbols as 5G does. Sionna 1 counts from the allocation."""
    early, late = (
        PUSCHConfig(mapping_type="B", symbol_allocation=[start, 4]).dmrs_grid[..., start]
        for start in (0, 1)
    )
    return not np.allclose(early, late)


def _user(config: PUSCHConfig, coding: PUSCHConfig) -> dict[str, Any]:
    dmrs, precoder = config.dmrs, config.precoding_matrix
    precoder = np.eye(config.num_layers) if precoder is None else precoder
    n_id = config.carrier.n_cell_id if dmrs.n_id is None else dmrs.n_id[dmrs.n_scid]
    return {
        "format": list(Format.of(coding)),
        "scrambling": int(scrambling_of(config)),
        "ports": [int(port) for port in dmrs.dmrs_port_set or range(config.num_layers)],
        "dmrs_ids": [int(n_id), int(dmrs.n_scid)],
        "precoder": np.stack([precoder.real, precoder.imag], -1).tolist(),
    }


def _check(configs: Sequence[PUSCHConfig], is_sionnas: bool) -> None:
    for index, config in enumerate(configs):
        try:
            config.check_config()
        except (AssertionError, NotImplementedError, ValueError) as error:
            raise ValueError(f"The PUSCHConfig of user {index} is not valid: {error}") from error
        if config.transform_precoding and not is_sionnas:
            raise ValueError(f"User {index} has transform precoding, which is not supported.")
        ports = config.dmrs.dmrs_port_set or range(config.num_layers)
        if not set(ports) <= set(config.dmrs.allowed_dmrs_ports):
            raise ValueError(
                f"User {index} needs the DMRS ports {list(ports)}, but its CDM groups without data "
                f"have only {config.dmrs.allowed_dmrs_ports}."
            )
        symbols, (start, count) = config.dmrs_symbol_indices, config.symbol_allocation
        if not symbols or max(symbols) >= start + count or not config.num_res_per_prb:
            raise ValueError(
                f"User {index} has the symbol_allocation {[start, count]} and DMRS in the symbols "
                f"{symbols}. An allocation must hold all its DMRS, and data too."
            )
        for name in _SHARED:
            own, first = (operator.attrgetter(name)(c) for c in (config, configs[0]))
            if own != first and not (is_sionnas and name == "n_start_bwp"):
                raise ValueError(
                    f"User {index} has {name}={own}, and user 0 has {first}. The users of one "
                    "receiver share their allocation; build a receiver for each allocation."
                )


def _check_ports(users: list[dict[str, Any]]) -> None:
    senders: dict[tuple[int, ...], int] = {}
    for index, user in enumerate(users):
        for port in user["ports"]:
            if (key := (port, *user["dmrs_ids"])) in senders:
                raise ValueError(
                    f"Users {senders[key]} and {index} both send DMRS port {port} with the same "
                    "sequence, so their channels cannot be told apart. Give each its own "
                    "dmrs.dmrs_port_set."
                )
            senders[key] = index
