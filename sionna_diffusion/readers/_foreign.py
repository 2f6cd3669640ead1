"""Formats that we know and do not read, and how to convert each."""

import re
from pathlib import Path

OCTAVE_ADVICE = "it is in one of Octave's own formats; in Octave, save it with save -v7"
# By their extensions, and their first bytes where those are telling.
_FORMATS = {
    (r"wav", rb"(RIFF|RF64)....WAVE"): "a WAV file; load it with scipy.io.wavfile",
    (r"xls[xmb]?|ods|numbers", rb"\xd0\xcf\x11\xe0"): "a spreadsheet, as of Excel; save it as CSV",
    (r"s\d+p|ts", None): "a Touchstone file; load it with scikit-rf",
    (r"tdms", rb"TDSm"): "a TDMS file; load it with npTDMS",
    (r"wv|iqw", rb"\{TYPE: ?SMU"): "a waveform of Rohde & Schwarz; load it with RsWaveform",
    (r"sdf", None): "an SDF file of Keysight; in the VSA, save it as CSV or MAT",
    (r"tiq|r3f|siq", rb"<DataFile offset|RSASIQHT"): "of Tektronix; in SignalVu, save it as MAT",
    (r"blue", rb"BLUE(EEEI|IEEE)"): "a BLUE file; convert it with sigmf_convert",
    (r"parquet|feather|arrow", rb"PAR1|ARROW1"): "a Parquet or Arrow table; load it with pandas",
    (r"pkl|pickle|pth?", None): "a pickle, which can run code; if you trust it, load it yourself",
    (r"json", None): "JSON; load it with json.load",
    (r"sigmf-collection", None): "a SigMF collection; give one of its .sigmf-meta files",
    (r"zip|gz|tgz|bz2|zst", rb"\x1f\x8b\x08[\x00\x08]|BZh\d1AY"): "compressed; unpack it",
    (r"xz|7z|rar", rb"\xfd7zXZ|7z\xbc\xaf|Rar!"): "a compressed archive; unpack it",
    (r"hdr", rb"\x09\x07\x02\x00"): "of GNU Radio's File Meta Sink; record with a File Sink",
    (None, rb"version https://git-lfs"): "a pointer of Git LFS; fetch it with git lfs pull",
}


def check_not_foreign(path: Path, head: bytes) -> None:
    """Refuses a file whose extension or first bytes show such a format."""
    suffix = path.suffix.lower()[1:]
    for (suffixes, start), advice in _FORMATS.items():
        if (suffixes and re.fullmatch(suffixes, suffix)) or (start and re.match(start, head, re.S)):
            raise ValueError(f"it is {advice}{', and use numpy.save' * ('load it' in advice)}")
    if suffix not in ("csv", "tsv", "txt") and re.match(
        rb"# (Created by Oct|name: )|Octave-1", head
    ):
        raise ValueError(OCTAVE_ADVICE)
