"""Sionna's configs as plain data, which can be saved, and the checks of them."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter

from sionna_diffusion.fec._segmentation import Format, scrambling_of
from sionna_diffusion.nr._low_papr import NUM_GROUPS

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


def describe(source: Any, standard_dmrs: bool = False, is_spread: bool = False) -> dict[str, Any]:
    """Of a ``PUSCHTransmitter``, or of configs. The DMRS is the installed Sionna's by default."""
    is_sionnas = isinstance(source, PUSCHTransmitter)
    configs = source._pusch_configs if is_sionnas else source
    configs = [configs] if isinstance(configs, PUSCHConfig) else configs
    is_sequence = isinstance(configs, Sequence) and len(configs) > 0
    if not is_sequence or not all(isinstance(config, PUSCHConfig) for config in configs):
        raise ValueError(
            f"transmitter is {source!r:.60}; use a Sionna PUSCHTransmitter, or a list with a "
            "PUSCHConfig for each user."
        )
    # Only Sionna 1 lets a config ask for transform precoding, and its transmitter ignores that.
    if not is_sionnas and any(config.transform_precoding for config in configs):
        if not all(config.transform_precoding for config in configs):
            raise ValueError(
                "Some users have transform_precoding and others not; give all the same."
            )
        is_spread = True
    if is_spread:
        _check_spread(configs)
    _check(configs, is_sionnas)
    first, carrier = configs[0], configs[0].carrier
    spacing, start = 1e3 * carrier.subcarrier_spacing, first.symbol_allocation[0]
    # Sionna's transmitter ignores the start block, and Sionna 1's gives all the first user's MCS.
    users = [_user(config, first if is_sionnas else config, is_spread) for config in configs]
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
        "carrier_blocks": [carrier.n_start_grid, carrier.n_size_grid],
        "num_resource_blocks": first.num_resource_blocks,
        "is_spread": is_spread,
        "start_symbol": start,
        # The number that the DMRS's sequence gives to that symbol.
        "first_symbol": start if standard_dmrs or is_spread or _counts_from_the_slot() else 0,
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


def _user(config: PUSCHConfig, coding: PUSCHConfig, is_spread: bool) -> dict[str, Any]:
    dmrs, precoder = config.dmrs, config.precoding_matrix
    precoder = np.eye(config.num_layers) if precoder is None else precoder
    n_id = config.carrier.n_cell_id if dmrs.n_id is None else dmrs.n_id[dmrs.n_scid]
    return {
        "format": list(Format.of(coding)),
        "scrambling": int(scrambling_of(config)),
        "ports": [int(port) for port in dmrs.dmrs_port_set or range(config.num_layers)],
        "dmrs_ids": [int(n_id) % NUM_GROUPS, 0] if is_spread else [int(n_id), int(dmrs.n_scid)],
        "precoder": np.stack([precoder.real, precoder.imag], -1).tolist(),
    }


def _check_spread(configs: Sequence[PUSCHConfig]) -> None:
    """The rules of TS 38.211, 6.3.1.4 and 6.4.1.1."""
    for index, config in enumerate(configs):
        dmrs, count = config.dmrs, config.num_resource_blocks
        if (config.num_layers, dmrs.config_type, dmrs.num_cdm_groups_without_data) != (1, 1, 2):
            raise ValueError(
                f"User {index} has transform precoding, which needs num_layers=1, "
                "dmrs.config_type=1 and dmrs.num_cdm_groups_without_data=2."
            )
        if count != (larger := fft.next_fast_len(count, real=True)):
            raise ValueError(
                f"User {index} has transform precoding on {count} resource blocks; their number "
                f"must be a product of 2, 3 and 5, such as {min(larger, 270)}."
            )


def _check(configs: Sequence[PUSCHConfig], is_sionnas: bool) -> None:
    for index, config in enumerate(configs):
        try:
            config.check_config()
        except (AssertionError, NotImplementedError, ValueError) as error:
            raise ValueError(f"The PUSCHConfig of user {index} is not valid: {error}") from error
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
