"""What the names of columns and variables say: I and Q, input and output, or only an index."""

import re

REAL = {"i", "re", "real", "inphase"}
IMAGINARY = {"q", "im", "imag", "imaginary", "quadrature"}
PART = REAL | IMAGINARY
DECIBELS = {"db", "dbv", "dbfs", "dbm", "dbw", "dbc"}
MAGNITUDE = {"mag", "magnitude", "abs", "modulus"} | DECIBELS
#: Alone, these name a real signal. Beside a phase they are its magnitude.
AMPLITUDE = {"amplitude", "ampl", "amp"}
PHASE = {"phase", "angle", "arg"}
DEGREES, RADIANS = {"deg", "degree", "degrees"}, {"rad", "radian", "radians"}
POLAR = MAGNITUDE | PHASE | DEGREES | RADIANS
INDEX = {"t", "time", "timestamp", "n", "index", "idx", "no", "nr", "id", "unnamed", "sample"}
INDEX |= {"f", "freq", "frequency", "k", "subcarrier"}
INPUT = {"x", "in", "input", "tx", "sent", "vin"}
OUTPUT = {"y", "out", "output", "rx", "received", "vout"}


def spelled(name: str) -> list[str]:
    """The words of ``I_in``, ``Iin``, ``inputReal`` or ``Real (V)``, in their own letter case."""
    name = re.sub(r"dB(?:m|V|FS|W|c)?(?![a-z])", lambda unit: f" {unit[0].lower()} ", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.replace("\N{DEGREE SIGN}", " deg "))
    name = re.sub(r"\b([iq])(in|out)\b", r"\1 \2", name, flags=re.I)
    return re.findall(r"[^\W\d_]+|\d+", name)


def with_whole_parts(name: str) -> str:
    """``name`` with "in-phase" and "quadrature phase" as one word each, which is no phase."""
    name = re.sub(r"in[-_ ]?phase", "inphase", name, flags=re.I)
    return re.sub(r"(?<=quadrature)[-_ ]?phase", "", name, flags=re.I)


def words(name: str) -> list[str]:
    """The lower-case words of a name."""
    return [word.lower() for word in spelled(with_whole_parts(name))]


def says(name: str, meaning: set[str]) -> bool:
    """Whether one of a name's words is among those of ``meaning``."""
    return not meaning.isdisjoint(words(name))
