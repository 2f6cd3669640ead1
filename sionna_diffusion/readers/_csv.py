"""Text files: a plain table, or one below the header of a Keysight or Rohde & Schwarz analyser."""

import dataclasses
import itertools
import re
from pathlib import Path

from sionna_diffusion.core._files import as_text, limited_bytes
from sionna_diffusion.readers._foreign import OCTAVE_ADVICE
from sionna_diffusion.readers._numbers import is_numeric
from sionna_diffusion.readers._stored import UNNAMED, Arrays, Hints
from sionna_diffusion.readers._table import Lines, Table, as_notes, parse_table, table_arrays

MAX_BYTES = 2**27
_MAX_HEADER_LINES = 1000
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--", "\ufeff\N{ZERO WIDTH SPACE}\x1a")
_SEPARATOR = re.compile(r'[\s,;"]+')
_VSA_SECTION = re.compile(r'[\s"]*([XY]\d*(?:_\d+)?)[\s,;"]*')


def text_arrays(path: Path, hints: Hints) -> Arrays:
    """The signals of a text file. After ``skip_rows`` it is taken for a plain table."""
    text = as_text(limited_bytes(path, MAX_BYTES)).translate(_PLAIN)
    if "\0" in text:
        raise ValueError("it is a binary file, or UTF-16 without its mark; save it as UTF-8")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = dict(itertools.islice(enumerate(text.split("\n"), 1), hints.skip_rows, None))
    head = dict(itertools.islice(lines.items(), _MAX_HEADER_LINES))
    keys = _settings(head)
    if "dataimportexport_mandatorydata" in keys:
        return _rohde_schwarz(lines, head, hints)
    if "xdelta" in keys and keys.keys() & {"xstart", "xdomain", "inputzoom", "inputcenter"}:
        return _vsa(lines, hints)
    # One real matrix of Octave's is a table with comments.
    kinds = re.findall(r"^[#%] name: .*\n[#%] type: (.*)", text, re.MULTILINE)
    if kinds and (kinds not in (["matrix"], ["float matrix"]) or "# ndims:" in text):
        raise ValueError(OCTAVE_ADVICE)
    if kinds:
        lines = {number: line for number, line in lines.items() if not line.startswith(("#", "%"))}
    return table_arrays(parse_table(lines, hints), hints)


def _fields(line: str) -> list[str]:
    return [field for field in _SEPARATOR.split(line) if field] or [""]


def _settings(lines: Lines) -> dict[str, str]:
    """The first word of each line and the word after it, in lower case."""
    rows = (_fields(line.lower()) for line in lines.values())
    return {key: "".join(values[:1]) for key, *values in rows}


def _with_header(table: Table, header: Lines) -> Table:
    return table._replace(notes=as_notes(header) + table.notes)


def _vsa(lines: Lines, hints: Hints) -> Arrays:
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
        if current is header and is_numeric(_fields(line)[0]):
            current = traces["Y"] = {}
        current[number] = line
    if _settings(header).get("xdomain") == "1":
        start = min(itertools.chain(*traces.values()), default=1)
        raise ValueError(
            "its XDomain is 1, so this Keysight VSA trace is a spectrum and not samples in time; "
            f"give skip_rows={start - 1} to read its numbers all the same"
        )
    arrays: Arrays = {}
    for name, trace in traces.items():
        if name.startswith("Y"):
            found = table_arrays(_with_header(parse_table(trace, _plain(hints)), header), hints)
            arrays |= {name if len(found) == 1 else f"{name} {k}": v for k, v in found.items()}
    if not arrays:
        raise ValueError("it has the header of a Keysight VSA recording, and no samples")
    return arrays


def _plain(hints: Hints) -> Hints:
    """For the rows of an instrument, the first of which is never a header of pandas."""
    return dataclasses.replace(hints, skip_rows=0)


def _rohde_schwarz(lines: Lines, head: Lines, hints: Hints) -> Arrays:
    """Settings, then columns called NAME_I and NAME_Q, whatever the setting Format says."""
    end = next((n for n, line in head.items() if "endheadersection" in line.lower()), None)
    if end is None:
        raise ValueError("its Rohde & Schwarz header lacks DataImportExport_EndHeaderSection")
    header = {number: line for number, line in head.items() if number <= end}
    settings = _settings(dict(reversed(header.items())))  # The mandatory ones come first.
    table = parse_table({n: line for n, line in lines.items() if n > end}, _plain(hints))
    form = settings.get("format")
    parts = {"complex": ("I", "Q"), "polar": ("magnitude", "phase rad"), "real": ("",)}
    if form not in parts:
        raise ValueError(f"its Rohde & Schwarz Format is {form!r}, not complex, polar or real")
    width, found = len(parts[form]), len(table.columns)
    if found / width != float(settings.get("numberofchannels", found // width)):
        raise ValueError(f"its {found} columns do not fit its NumberOfChannels and Format")
    num_rows = table.columns[0].size
    for key, stated in settings.items():
        if re.fullmatch(r"ch\d+_samples", key) and stated != str(num_rows):
            raise ValueError(f"its header states {stated} samples, and it has {num_rows}")
    own = table.names or [f"channel {index // width}" for index in range(found)]
    channels = [re.sub(r"_[^_]*$", "", name) for name in own[::width]]
    if form == "complex" and any(name.lower().endswith("_q") for name in own[::width]):
        raise ValueError(f"its columns {own} put Q first; give skip_rows={end} to go by the names")
    said = {n: line for n, line in header.items() if "scal" in line.lower()}
    table = _with_header(table, said)
    if hints.columns:
        return table_arrays(table, hints)
    if len(set(channels)) < len(channels):
        raise ValueError(f"its channels {channels} repeat a name; give others with columns=")
    arrays: Arrays = {}
    for index, channel in enumerate(channels):
        names = [f"{UNNAMED} {part}" for part in parts[form]]
        own_table = table._replace(names=names, columns=table.columns[index * width :][:width])
        (arrays[channel],) = table_arrays(own_table, hints).values()
    return arrays
