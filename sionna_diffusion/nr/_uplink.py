"""What a receiver must know of an uplink slot, and what a transmitter makes it from."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from sionna.phy.nr import PUSCHTransmitter

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._constellation import Alphabet, standard_points
from sionna_diffusion.fec._segmentation import Format, Segmentation, segmentation_of
from sionna_diffusion.fec._sequences import gold_signs
from sionna_diffusion.fec._transport import Transport
from sionna_diffusion.nr._description import describe
from sionna_diffusion.nr._low_papr import base_sequence
from sionna_diffusion.nr._shaping import Shaper
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._symbols import Points, Symbols
from sionna_diffusion.ofdm._grid import pilot_grid, snapshot
from sionna_diffusion.ofdm._live_pilots import LivePilots


class Uplink:
    """The users of one allocation, from a ``PUSCHTransmitter``, its configs, or a `description`."""

    def __init__(self, source: Any) -> None:
        self.description = slot = source if isinstance(source, dict) else describe(source)
        self.users, self.num_slots = slot["users"], slot["num_slots"]
        self.formats = [Format(*user["format"]) for user in self.users]
        # A layer of format version 1 has neither transform precoding nor shaping.
        self.is_spread = slot.get("is_spread", False)
        self._codings = [
            (form, user.get("shaping")) for form, user in zip(self.formats, self.users, strict=True)
        ]
        self.shapers: list[Shaper | None] = []
        for (form, shaping), users in self._runs():
            self.shapers += [shaping and Shaper(form, shaping)] * len(users)
        self.precoders = [np.array(user["precoder"]) @ [1, 1j] for user in self.users]
        self.num_ports = max(map(len, self.precoders))
        #: From all streams to all ports, of which each user has ``num_ports``.
        self.precoder = block_diag(
            *(np.pad(w, ((0, self.num_ports - len(w)), (0, 0))) for w in self.precoders)
        )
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
        #: The pilots of the transmitter's grid, which a user may set.
        self.live: LivePilots | None = None
        if isinstance(source, PUSCHTransmitter):
            self._check_unchanged(source)
            self.live = LivePilots(source.resource_grid, "single")

    @classmethod
    def of(cls, source: Any) -> "Uplink":
        """The same, or that of an `UplinkTransmitter`."""
        return getattr(source, "_uplink", None) or cls(source)

    def slot_number(self) -> int:
        """The configs', or that of the pilots which have since been put into their transmitter."""
        with backend.outside_graphs():
            if self.live is None or self.live.turns() is None:
                return int(self.description["slot_number"])
            sent = pilot_grid(self.live.snapshot())[0]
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

        Without transform precoding they count from the first resource block of all.
        """
        slot, rows = self.description, []
        if self.is_spread:
            groups = [base_sequence(u, len(self._positions) // 2) for u, _ in self._sequences]
            return np.repeat(np.array(groups)[:, None, self._positions], len(self.dmrs_symbols), 1)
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
        """The users in order, with neighbours of one format and shaping together."""
        return ((form, users) for (form, _), users in self._runs())

    def segmentation(self, user: int) -> Segmentation:
        """Of the user's transport block, or of the longer one that shaping makes of it."""
        shaper = self.shapers[user]
        return shaper.segmentation if shaper else segmentation_of(self.formats[user])

    def constellation(self, user: int) -> tuple[np.ndarray, np.ndarray]:
        """The user's points at unit power, and how often each is sent."""
        if shaper := self.shapers[user]:
            return shaper.points, shaper.probabilities
        points = standard_points("qam", self.formats[user].num_bits_per_symbol)
        return points, np.full(len(points), 1 / len(points))

    def symbols(self, layout: Layout) -> Symbols:
        """The constellations of the `runs`, on the grid."""
        found = []
        for form, users in self.runs():
            (points, probabilities), shaper = self.constellation(users[0]), self.shapers[users[0]]
            pairs = np.stack([points.real, points.imag], -1)
            alphabet = Alphabet({"points": pairs, "probabilities": probabilities}, layout.precision)
            is_qam = shaper is None or shaper.is_qam
            found.append(Points(layout, len(users) * form.num_layers, alphabet, is_qam))
        return Symbols(layout, found, self.is_spread)

    def places(self, form: Format, num_users: int) -> np.ndarray:
        """``[users, coded bits]``: where each lies in ``[bits, streams, symbols, subcarriers]``."""
        shape = form.num_bits_per_symbol, num_users, form.num_layers, self.is_data.size
        places = np.arange(math.prod(shape)).reshape(shape)[..., self.is_data.ravel()]
        return places.transpose(1, 3, 2, 0).reshape(num_users, -1)

    def transports(self, precision: str) -> list[Transport]:
        """One for each of the `runs`, for LLRs in the order of `places`."""
        return [
            Transport(
                self.segmentation(users[0]),
                [self.users[user]["scrambling"] for user in users],
                precision,
                self.places(form, len(users)),
                form.num_bits_per_symbol * len(users) * form.num_layers * self.is_data.size,
            )
            for form, users in self.runs()
        ]

    def _runs(self) -> Iterator[tuple[tuple[Format, Any], list[int]]]:
        for coding, users in itertools.groupby(range(len(self.users)), self._codings.__getitem__):
            yield coding, list(users)

    def _check_unchanged(self, transmitter: PUSCHTransmitter) -> None:
        sent = pilot_grid(snapshot(transmitter.resource_grid))[0]
        expected = self.pilots(self.description["slot_number"])
        is_same = sent.shape == expected.shape and np.allclose(sent, expected, atol=1e-4)
        if not is_same or self.formats[0].tb_size != int(transmitter._tb_size):
            raise ValueError(
                "The transmitter's PUSCHConfig was changed after the transmitter was built, so it "
                "no longer says what is sent. Give each transmitter configs of its own."
            )
