"""``sionna-diffusion decode``."""

import csv
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from sionna.phy.nr import PUSCHConfig
from tqdm.auto import tqdm

from sionna_diffusion.core._files import as_text, atomic_path, limited_bytes
from sionna_diffusion.evaluation import save_figure
from sionna_diffusion.experiments.common import command
from sionna_diffusion.nr import UplinkTransmitter, decode_recording

_NEEDED = "sample_rate", "carrier_frequency"
_OF_TRANSMITTER = "shaping", "coderate", "transform_precoding"
_COLUMNS = "first_sample", "slot_number", "crc_ok", "frequency_offset", "evm_db"


def decode(recording: Path, link: Path, output: Path, plot: int, **reading: Any) -> None:
    """Prints a line for each slot, and writes them with their bits, and the first few figures."""
    try:
        options = tomllib.loads(as_text(limited_bytes(link, 2**20)))
        if missing := [name for name in _NEEDED if name not in options]:
            raise ValueError(f"it has no {missing[0]}; give that in Hz, before any [table].")
        sample_rate, frequency = map(options.pop, _NEEDED)
        own = {name: options.pop(name) for name in _OF_TRANSMITTER if name in options}
        transmitter = UplinkTransmitter(_set(PUSCHConfig(), options), standard_dmrs=True, **own)
    except ValueError as error:
        raise ValueError(f"Cannot use {link}: {error}") from error
    slots = decode_recording(
        recording, sample_rate, transmitter, carrier_frequency=frequency, **reading
    )
    command.prepare_folder(output)
    target, count, passed = output / f"{recording.stem}-slots.csv", 0, 0
    with atomic_path(target) as temporary, temporary.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*_COLUMNS, "bits"])
        for count, slot in enumerate(slots, 1):
            passed += slot.crc_ok
            bits = f"0x{np.packbits(slot.bits).tobytes().hex()}"
            writer.writerow([*(getattr(slot, name) for name in _COLUMNS), bits])
            number = "" if slot.slot_number is None else f" {slot.slot_number}"
            outcome = "ok" if slot.crc_ok else "failed"
            tqdm.write(
                f"Slot{number} at sample {slot.first_sample}: CRC {outcome}, "
                f"EVM {slot.evm_db:.1f} dB, offset {slot.frequency_offset:.0f} Hz"
            )
            if count <= plot:
                save_figure(slot.plot(), output / f"{recording.stem}-{slot.first_sample}.png")
    print(f"{passed} of {count} slots pass their CRC.\nWrote {target}")


def _set(config: Any, options: dict[str, Any], prefix: str = "") -> Any:
    """Sionna would take a misspelt name in silence."""
    for name, value in options.items():
        if not prefix and name in ("carrier", "dmrs", "tb") and isinstance(value, dict):
            _set(getattr(config, name), value, f"{name}.")
        elif not getattr(getattr(type(config), name, None), "fset", None):
            raise ValueError(f"{prefix}{name} is no setting of Sionna's {type(config).__name__}.")
        else:
            try:
                setattr(config, name, value)
            except (AssertionError, TypeError, ValueError) as error:
                raise ValueError(f"{prefix}{name} is {value!r}: {error}") from error
    return config
