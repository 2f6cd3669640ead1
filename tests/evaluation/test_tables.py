import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from sionna_diffusion.evaluation import (
    export,
    plot_curves,
    plot_style,
    save_figure,
    snr_at_error_rate,
    snr_gain,
)
from sionna_diffusion.evaluation._tallies import rate_interval

CURVE = pd.DataFrame({"ebno_db": [3, 1, 2, 4], "bler": [1e-4, 0.5, 1e-2, np.nan]})


def test_a_crossing_is_interpolated_but_never_extrapolated():
    assert snr_at_error_rate(CURVE, 1e-3) == pytest.approx(2.5)
    assert snr_at_error_rate(CURVE, 1e-2) == pytest.approx(2)
    assert np.isnan([snr_at_error_rate(CURVE, target) for target in (0.9, 1e-5)]).all()
    with pytest.raises(ValueError, match="one curve"):
        snr_at_error_rate(pd.concat([CURVE, CURVE]), 1e-3)


def test_a_point_without_errors_bounds_a_crossing_and_is_not_passed_over():
    rates = {
        "bler": [0.1, np.nan, 1e-3],
        "bler_low": [0.05, 0, 1e-5],
        "bler_high": [0.1, 1e-3, 5e-3],
    }
    table = pd.DataFrame({"ebno_db": [1, 2, 3]} | rates)
    crossings = [snr_at_error_rate(table, 1e-2, rate) for rate in rates]
    np.testing.assert_allclose(crossings, [np.nan, 1, 1.5])
    np.testing.assert_allclose(
        snr_gain(table, table.assign(ebno_db=[3, 4, 5]), 1e-2), [np.nan, 1.5, 2.5]
    )


@given(st.lists(st.integers(0, 30), min_size=2, max_size=6))
def test_a_crossing_lies_within_its_range(errors):
    low, high = zip(*(rate_interval(count, count, 300, 300) for count in errors), strict=True)
    rates = {"bler_low": low, "bler": [n / 300 or np.nan for n in errors], "bler_high": high}
    table = pd.DataFrame({"ebno_db": range(len(errors))} | rates)
    crossings = [snr_at_error_rate(table, 0.03, rate) for rate in rates]
    assert np.all(np.diff([value for value in crossings if np.isfinite(value)]) >= 0)


def test_a_plot_draws_bounds_and_keeps_labels_as_text():
    bounds = CURVE.assign(bler_low=CURVE["bler"].fillna(0) / 2, bler_high=[2e-4, 0.6, 0.02, 3e-5])
    table = pd.concat([bounds.assign(name=name) for name in (r"$\oops$", "_hidden")])
    ax = plot_curves(table, "bler", "name")
    ax.figure.savefig(io.BytesIO())
    assert ax.get_yscale() == "log"
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$\oops\$", " _hidden"]
    assert list(ax.lines[0].get_xdata()) == [1, 2, 3, 4]
    assert ax.lines[1].get_xydata().tolist() == [[4, 3e-5]]
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="by="):
        plot_curves(table, "bler")


def test_a_band_reaches_its_true_bound_and_does_not_stretch_the_axis(tmp_path):
    rates = {"bler": [0.1, 1e-3], "bler_low": [0.05, 1e-6], "bler_high": [0.2, 5e-3]}
    ax = plot_curves(pd.DataFrame({"ebno_db": [1, 2], **rates}), "bler")
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == 1e-6
    assert 1e-4 < ax.get_ylim()[0] < 1e-3 / 3
    save_figure(ax, tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    plt.close(ax.figure)


def test_more_curves_than_colours_still_differ_in_their_lines():
    table = pd.concat([CURVE.assign(name=str(index)) for index in range(20)])
    ax = plot_curves(table, "bler", "name")
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 20
    plt.close(ax.figure)


def test_a_gain_and_its_range():
    ours = CURVE.assign(bler_low=CURVE["bler"] / 10**0.2, bler_high=CURVE["bler"] * 10**0.2)
    gain = snr_gain(ours, ours.assign(ebno_db=ours["ebno_db"] + 1), 1e-3)
    assert gain == pytest.approx((1, 0.8, 1.2))


def test_matlab_gets_valid_names_doubles_and_text(tmp_path):
    table = pd.DataFrame({"2 x": [1, 2], "2-x": [0.5, np.nan], "name": ["=\u03b2", None]})
    export(table, tmp_path / "table.mat")
    stored = scipy.io.loadmat(tmp_path / "table.mat")
    np.testing.assert_array_equal(stored["x2_x"], np.array([[1.0], [2.0]]), strict=True)
    np.testing.assert_array_equal(stored["x2_x_2"], [[0.5], [np.nan]])
    assert stored["name"][0, 0] == "=\u03b2"
    with pytest.raises(ValueError, match=r"'\.xlsx'; use one of"):
        export(table, tmp_path / "table.xlsx")


def test_the_style_is_undone_but_a_notebooks_interactive_mode_stays():
    with plt.rc_context({"interactive": False, "axes.grid": False}):
        with plot_style():
            plt.rcParams["interactive"] = plt.rcParams["axes.grid"]
        assert (plt.rcParams["interactive"], plt.rcParams["axes.grid"]) == (True, False)
