"""Text files: a plain table, or one below the header of a Keysight or Rohde & Schwarz analyser."""

import itertools
import re
from pathlib import Path

from sionna_diffusion.core._files import as_text, limited_bytes
from sionna_diffusion.readers._cells import Lines, is_numeric
from sionna_diffusion.readers._pairs import label_columns
from sionna_diffusion.readers._stored import UNNAMED, Arrays, Hints
from sionna_diffusion.readers._table import parse_table

MAX_BYTES = 2**27
OCTAVE_ADVICE = "it is in one of Octave's own formats; in Octave, save it with save -v7"
_MAX_HEADER_LINES = 1000
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--", "\ufeff\N{ZERO WIDTH SPACE}\x1a")
_WORD = re.compile(r'[^\s,;"]+')
_VSA_SECTION = re.compile(r'[\s"]*([XY]\d*(?:_\d+)?)[\s,;"]*')
_ROHDE_PARTS = {"complex": ["I", "Q"], "polar": ["magnitude", "phase rad"], "real": [UNNAMED]}


def text_arrays(path: Path, hints: Hints) -> Arrays:
    """The signals of a text file. After ``skip_rows`` it is taken for a plain table."""
    text = as_text(limited_bytes(path, MAX_BYTES)).translate(_PLAIN)
    if "\0" in text:
        raise ValueError("it is a binary file, or UTF-16 without its mark; save it as UTF-8")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = dict(itertools.islice(enumerate(text.split("\n"), 1), hints.skip_rows, None))
    settings: dict[str, str] = {}
    for line in itertools.islice(lines.values(), _MAX_HEADER_LINES):
        key, value, *_ = *_WORD.findall(line.lower()), "", ""
        settings.setdefault(key, value)
    if "dataimportexport_mandatorydata" in settings:
        return _rohde_schwarz(lines, settings, hints)
    if "xdelta" in settings and settings.keys() & {"xstart", "xdomain", "inputzoom", "inputcenter"}:
        return _vsa(lines, settings, hints)
    # One real matrix of Octave's is a table with comments.
    if kinds := re.findall(r"^[#%] name: .*\n[#%] type: (.*)", text, re.MULTILINE):
        if kinds not in (["matrix"], ["float matrix"]) or "# ndims:" in text:
            raise ValueError(OCTAVE_ADVICE)
        lines = {number: line for number, line in lines.items() if not line.startswith(("#", "%"))}
    return parse_table(lines, hints).signals(hints)


def _vsa(lines: Lines, settings: dict[str, str], hints: Hints) -> Arrays:
    """Settings, then each trace below a line such as Y or Y2, which some writers leave out."""
    header: Lines = {}
    traces: dict[str, Lines] = {}
    current = header
    for number, line in lines.items():
        if section := _VSA_SECTION.fullmatch(line):
            if section[1] in traces:
                raise ValueError(f"line {number} begins a second trace {section[1]}")
            current = traces[section[1]] = {}
            continue
        if current is header and (word := _WORD.search(line)) and is_numeric(word[0]):
            current = traces["Y"] = {}
        current[number] = line
    if settings.get("xdomain") == "1":
        start = min(itertools.chain(*traces.values()), default=1)
        raise ValueError(
            "its XDomain is 1, so this Keysight VSA trace is a spectrum and not samples in time; "
            f"give skip_rows={start - 1} to read its numbers all the same"
        )
    arrays: Arrays = {}
    for name, trace in traces.items():
        found = parse_table(trace, hints, header).signals(hints) if name[0] == "Y" else {}
        arrays |= {name if len(found) == 1 else f"{name} {k}": v for k, v in found.items()}
    if not arrays:
        raise ValueError("it has the header of a Keysight VSA recording, and no samples")
    return arrays


def _rohde_schwarz(lines: Lines, settings: dict[str, str], hints: Hints) -> Arrays:
    """Settings, then columns called NAME_I and NAME_Q, whatever the setting Format says."""
    end = next((n for n, line in lines.items() if "endheadersection" in line.lower()), None)
    if end is None:
        raise ValueError("its Rohde & Schwarz header lacks DataImportExport_EndHeaderSection")
    if (form := settings.get("format")) not in _ROHDE_PARTS:
        raise ValueError(f"its Rohde & Schwarz Format is {form!r}, not complex, polar or real")
    scales = {n: line for n, line in lines.items() if n < end and "scal" in line.lower()}
    table = parse_table({n: line for n, line in lines.items() if n > end}, hints, scales)
    parts, found, num_rows = _ROHDE_PARTS[form], len(table.columns), table.columns[0].size
    if found / len(parts) != float(settings.get("numberofchannels", found // len(parts))):
        raise ValueError(f"its {found} columns do not fit its NumberOfChannels and Format")
    for key, stated in settings.items():
        if re.fullmatch(r"ch\d+_samples", key) and stated != str(num_rows):
            raise ValueError(f"its header states {stated} samples, and it has {num_rows}")
    names = table.names[:: len(parts)] or [f"channel {n}" for n in range(found // len(parts))]
    if form == "complex" and any(name.lower().endswith("_q") for name in names):
        raise ValueError(f"its columns put Q first; give skip_rows={end} to go by their names")
    if hints.columns:
        return table.signals(hints)
    arrays: Arrays = {}
    for index, name in enumerate(names):
        if (channel := re.sub(r"_[^_]*$", "", name)) in arrays:
            raise ValueError(f"two channels are called {channel!r}; give names with columns=")
        columns = table.columns[index * len(parts) :][: len(parts)]
        (arrays[channel],) = label_columns(parts, columns, hints.phase_unit, table.notes).values()
    return arrays
