"""What an error message advises works when it is followed."""

import inspect
import re

import numpy as np
import pytest

import sionna_diffusion as sd
from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._dictionary import MAX_DICTIONARY_ENTRIES, grid
from tests.helpers import complex_normal, qam_points
from tests.layer_cases import CASES, built

NUMBER = r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)"


def refusal(function, *args, **kwargs):
    with pytest.raises(ValueError, match=r"\w") as caught:
        function(*args, **kwargs)
    return str(caught.value)


def number_after(words, message):
    text = re.search(f"{words} {NUMBER}", message)[1]
    return int(text) if text.lstrip("-").isdigit() else float(text)


@pytest.mark.parametrize("case", [c for c in CASES.values() if c.bad], ids=lambda c: c.cls.__name__)
def test_the_least_value_or_first_choice_that_is_offered_is_accepted(case):
    for name, args in case.bad.items():
        message = refusal(case.cls, *built(args))
        arguments = inspect.signature(case.cls.__init__).bind(None, *built(args)).arguments
        del arguments["self"]
        if choice := re.search(rf"^{name} is .*; use one of '(\w+)'", message):
            value = choice[1]
        elif re.search(rf"^{name} is .*; use .* (from|at least) -?\d", message):
            value = number_after("(?:from|at least)", message)
        else:
            continue
        assert isinstance(case.cls(**arguments | {name: value}), case.cls)


@pytest.mark.parametrize("num_ant", [64, 100, 256])
def test_a_bound_is_accepted_as_it_is_printed(num_ant):
    least = number_after("at least", refusal(sd.NearFieldChannel, num_ant, 28e9, 1, 0, 9))
    assert sd.NearFieldChannel(num_ant, 28e9, 1, least, 9).min_distance == least


@pytest.mark.parametrize(("num_bits", "num_symbols"), [(4, 200), (4, 30), (6, 100), (8, 64)])
def test_the_code_rate_that_is_named_works_and_so_does_one_just_above(num_bits, num_symbols):
    probabilities = sd.maxwell_boltzmann(num_bits, entropy=0.9 * num_bits)
    arguments = sd.ShapedConstellation("qam", num_bits, probabilities), num_symbols
    rate = number_after("such as", refusal(sd.PASTransmitter, *arguments, 0.5))
    for coderate in (rate, rate + 0.005):
        assert sd.PASTransmitter(*arguments, coderate).k > 0
    assert "too low" in refusal(sd.PASTransmitter, *arguments, rate - 0.04)


def test_the_advice_on_a_large_dictionary_makes_it_fit():
    array = Array(2048, 28e9)
    nearest = number_after("m to", refusal(grid, array, True, None, None))
    assert len(grid(array, True, None, nearest)[0]) * 2048 <= MAX_DICTIONARY_ENTRIES
    fewer = number_after("oversampling to", refusal(grid, array, False, 64, None))
    assert len(grid(array, False, fewer, None)[0]) * 2048 <= MAX_DICTIONARY_ENTRIES


@pytest.mark.parametrize(
    "options",
    [
        {"symbol_rate": 1e6},
        {"carrier_frequency": 7e6},
        {"carrier_frequency": 1e6, "samples_per_symbol": 2},
        {"carrier_frequency": 3.5e9},
    ],
)
def test_the_advice_on_a_carrier_ends_the_aliasing(options):
    message = refusal(sd.PassbandModulator, **options)
    changes = {name: int(value) for name, value in re.findall(r"(\w+_\w+) to (\d+)", message)}
    changes = changes or {"carrier_frequency": number_after("such as", message)}
    low, high = sd.PassbandModulator(**options | changes).band
    assert 0 <= low < high <= 0.5


def test_the_advice_on_a_narrow_band_resolves_it():
    band = (-0.001, 0.001)
    size = number_after("at least", refusal(sd.waveform.aclr_db, complex_normal(500), band))
    assert np.isfinite(sd.waveform.aclr_db(complex_normal(size), band, size))


@pytest.mark.parametrize(("num_bits", "memory"), [(4, 0), (4, 2), (8, 1)])
def test_as_many_symbols_as_are_asked_for_suffice(num_bits, memory):
    demapper = sd.baselines.FittedDemapper("qam", num_bits, memory=memory)

    def fit(count):
        x = np.random.default_rng(0).choice(qam_points(num_bits), count)
        demapper.fit_measurements(x, x + complex_normal(count, 0.01), 0.01)

    message = refusal(fit, 10)
    fit(number_after("(?:at least|needs)", message) + 2 * memory * ("window" in message))
    assert demapper.trained_snr_db == pytest.approx((20, 20), abs=0.01)
