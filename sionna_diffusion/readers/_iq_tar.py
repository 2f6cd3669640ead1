"""Rohde & Schwarz's ``.iq.tar``: a description in XML, and interleaved samples.

Their own package, RsWaveform, takes every file for complex float32 and unpacks it into the working
directory, so it is not used.
"""

import math
from pathlib import Path, PurePosixPath

import numpy as np
from defusedxml import ElementTree

from sionna_diffusion.readers._recordings import Recording, tar_members
from sionna_diffusion.readers._stored import Arrays

_MAX_XML_BYTES = 2**24
_TYPES = {"int8": "ri8", "int16": "ri16_le", "int32": "ri32_le"}
_TYPES |= {"float32": "rf32_le", "float64": "rf64_le"}
_WIDTHS = {"complex": 2, "polar": 2, "real": 1}


def iq_tar_arrays(path: Path) -> Arrays:
    """The channels in volts, by their names if the file has any."""
    members = tar_members(path)
    described = [data for name, data in members.items() if name.lower().endswith(".xml")]
    if len(described) != 1 or described[0].size > _MAX_XML_BYTES:
        raise ValueError("an .iq.tar of Rohde & Schwarz holds one XML file, of at most 16 MiB")
    root = ElementTree.fromstring(described[0].tobytes())

    def field(tag: str, default: str = "") -> str:
        if not (text := (root.findtext(f"{{*}}{tag}") or default).strip()):
            raise ValueError(f"its XML file lacks {tag}")
        return text

    form, kind = field("Format").lower(), field("DataType").lower()
    if form not in _WIDTHS or kind not in _TYPES or (form == "polar" and "int" in kind):
        raise ValueError(f"{form!r:.20} samples of {kind!r:.20} are not part of the iq-tar format")
    num_channels, factor = int(field("NumberOfChannels", "1")), float(field("ScalingFactor", "1"))
    if not 0 < factor < math.inf:
        raise ValueError(f"its ScalingFactor is {factor}")
    data = [s for name, s in members.items() if PurePosixPath(name).name == field("DataFilename")]
    if len(data) != 1:
        raise ValueError(f"it lacks {field('DataFilename')!r:.80}, which its XML file names")
    recording = Recording(data, _TYPES[kind], num_channels * _WIDTHS[form], autoscale=False)
    if recording.num_samples != int(field("Samples")):
        raise ValueError(f"it states {field('Samples')} samples, and has {recording.num_samples}")

    def in_volts(stored: np.ndarray) -> np.ndarray:
        values = stored.astype(float)
        if form == "polar":
            return factor * values[:, 0::2] * np.exp(1j * values[:, 1::2])
        values *= factor
        return values.view(complex) if form == "complex" else values

    names = [(name.text or "").strip() for name in root.iterfind(".//{*}ChannelName")]
    return recording.arrays(in_volts, num_channels, names)
