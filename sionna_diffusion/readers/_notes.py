"""Names, titles, comments, attributes and text variables that change what the numbers mean."""

import re

import numpy as np

from sionna_diffusion.readers import _names
from sionna_diffusion.readers._names import IMAGINARY, INPUT, OUTPUT, PHASE, POLAR, REAL, says
from sionna_diffusion.readers._stored import Arrays, Stored

_SCALE = r"(?:y|iq|data)?[ _]?(?:scal(?:e|ing)(?:[ _]?factor)?|multiplier)"
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?"
_SCALE_NOTE = re.compile(rf'(?:^|[,;] ?)"?{_SCALE}(?: ?[(\[]\w*[)\]])?[\s:=,;"]+({_NUMBER})', re.I)
_SCALE_ADVICE = "give scale={} to apply that factor, or scale=1 for the numbers as stored"
# "Level (dBm): -10" and "at 20 dBm" are settings of the measurement, and say nothing of columns.
_SETTING = re.compile(rf'[^\d:=,;\t]*[:=,;\t][\s"]*{_NUMBER} ?[^\s\d,;]*[\s,;"]*', re.I)
_QUANTITY = re.compile(r"\d ?(?:dB\w*|deg\w*|rad\b|\N{DEGREE SIGN})|polar[ -]cod", re.I)
_POLAR_FORMAT = re.compile(r"(?:format|coordinates|representation)\W+polar", re.I)
_ADVICE = 'name the columns, such as columns=["I", "Q"] or columns=["magnitude", "phase deg"]'


def _said(text: str) -> list[str]:
    return [] if _SETTING.fullmatch(text) else _names.words(_QUANTITY.sub("", text))


def _order(said: list[str], first: set[str], second: set[str]) -> str:
    """A 1 or a 2 for each word of either kind."""
    return "".join("1" if word in first else "2" for word in said if word in first | second)


def check_scale(stored: Stored, values: np.ndarray, beside: Arrays) -> None:
    """Refuses numbers that come with a factor, since it may or may not have been applied."""
    for where, text in stored.notes:
        if (offset := re.match(rf"add_offset: ({_NUMBER})", text)) and float(offset[1]) != 0:
            raise ValueError(f"{where} says {text!r:.100}; give scale=1 for the numbers as stored")
        if (found := _SCALE_NOTE.search(text)) and float(factor := found[1].replace(",", ".")) != 1:
            raise ValueError(f"{where} says {text!r:.100}; {_SCALE_ADVICE.format(factor)}")
    for name, other in beside.items():
        is_factor = other.size == 1 and re.fullmatch(rf"(.*[./])?{_SCALE}", name, re.I)
        if is_factor and other.read().item() != 1 and np.all(values == np.round(values)):
            advice = _SCALE_ADVICE.format(other.read().item())
            raise ValueError(f"it holds integers, and {name!r} beside them; {advice}")


def check_meaning(name: str, stored: Stored, values: np.ndarray) -> None:
    """Refuses numbers that their name, unit or notes show to be other than a whole signal."""
    is_real, is_vector = not np.iscomplexobj(values), values.size == max(values.shape, default=1)
    label = f"{name} ({stored.unit})" if stored.unit else name
    if is_real and says(name, _names.PART):
        raise ValueError(f"{name!r} is one of I and Q, and the other has no numbers; {_ADVICE}")
    is_power = says(name, {"power", "pin", "pout"}) or stored.unit in ("W", "mW")
    if is_real and (is_power or says(label, POLAR | {"polar"})):
        raise ValueError(f"{label!r} is a magnitude or a phase, and a signal needs both; {_ADVICE}")
    if is_real and is_vector and says(name, {"iq", "interleaved"}):
        raise ValueError(
            f'{name!r} is one row of real numbers; if I and Q take turns, give columns=["I", "Q"], '
            'and else columns=["signal"]'
        )
    for where, text in stored.notes:
        is_polar = _POLAR_FORMAT.search(text) and says(name, {"iq"})
        if is_polar or (is_real and _is_other_than_iq(_said(text), is_vector)):
            raise ValueError(f"{where} says {text!r:.100}, so it may not be I and Q; {_ADVICE}")


def _is_other_than_iq(said: list[str], is_vector: bool) -> bool:
    found, sizes = set(said), _names.AMPLITUDE | {"gain", "power", "level", "envelope"}
    if found & (POLAR - PHASE | {"polar"}) or (found & PHASE and found & sizes):
        return True
    if is_vector:
        return "interleaved" in found
    if "qi" in found or (found & IMAGINARY and found & {"swapped", "first"} and not found & REAL):
        return True
    order = _order(said, REAL, IMAGINARY)
    is_in_turn = re.fullmatch("(12)*1?", order) and "swapped" not in found
    return "1" in order and "2" in order and not is_in_turn


def check_input_first(name: str, stored: Stored) -> None:
    """Refuses to take the first signal for the input if the file speaks of the output first."""
    in_name = [("the name", name)] if says(name, INPUT) and says(name, OUTPUT) else []
    for where, text in (*in_name, *stored.notes):
        said = _said(text)
        # Without an "out", an "in" is the preposition.
        order = _order(said, INPUT if "out" in said else INPUT - {"in"}, OUTPUT)
        if "21" in order or (order.startswith("2") and (len(said) < 4 or "first" in said)):
            raise ValueError(
                f"{where} says {text!r:.100}, so the input may not come first; name the columns, "
                'such as columns=["output", "input"] or columns=["I_out", "Q_out", "I_in", "Q_in"]'
            )


def check_no_index(table: np.ndarray) -> None:
    """Refuses a table without names whose first column looks like an index or a time."""
    if len(table) < 3 or table.shape[1] < 2 or np.any(np.imag(table[:, 0])):
        return
    first, others = np.real(table[:, 0]), table[:, 1:]
    is_counter = first[0] in (0, 1) and np.array_equal(first, first[0] + np.arange(len(first)))
    # A few even steps may be chance, and a test signal has them in every column.
    is_apart = len(first) > 3 or np.iscomplexobj(others) or np.any(others % 1)
    is_telling = len(first) >= 8 or (is_counter and is_apart)
    if is_telling and first[1] > first[0] and _is_even(first) and not _is_even(others):
        raise ValueError(
            "its first column rises in even steps, as an index or a time does; name the columns, "
            'such as columns=["skip", "signal"], columns=["skip", "I", "Q"] or columns=["I", "Q"]'
        )


def _is_even(values: np.ndarray) -> bool:
    # The head alone rules out nearly every signal.
    steps = (np.diff(part.astype(complex), axis=0) for part in (values[:16], values))
    return all(np.allclose(step, step[0], rtol=0.01, atol=0) for step in steps)
