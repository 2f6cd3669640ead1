"""Several methods, users and metrics in one run, and the gains between the methods."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.evaluation import snr_gain, snr_table
from tests.evaluation.links import thresholds

sweep = functools.partial(sd.evaluation.sweep, verbose=False)


@pytest.mark.parametrize("is_list", [False, True])
def test_each_method_and_user_gets_the_counts_of_plain_numpy(is_list):
    seen = []

    def link(batch_size, snr_db):
        seen.append(x := config.np_rng.random((batch_size, 2, 3, 5)) * [[[1]], [[2]]])
        users = (lambda z: list(z.swapaxes(0, 1))) if is_list else np.asarray
        decisions = {"a": users(x < 0.1), "b": users(x < 0.2)}
        return users(0 * x), decisions, {"mean": x, "own": {"b": x[:, 0, 0, 0]}}

    table = sweep(link, {"snr_db": 0}, 20, 3, per_user=True).set_index(["method", "user"])
    x = np.concatenate(seen)
    for user in range(2):
        a, b = (np.sum(x[:, user] < level, -1) for level in (0.1, 0.2))
        row = table.loc["b", user]
        assert (row["ber"], row["bler"]) == pytest.approx([b.mean() / 5, np.mean(b > 0)])
        assert (row["mean"], row["own"]) == pytest.approx([x[:, user].mean(), x[:, 0, 0, 0].mean()])
        assert row["ber_correlation_a"] == pytest.approx(np.corrcoef(a.sum(1), b.sum(1))[0, 1])
    assert table.loc["a", "own"].isna().all()
    assert sweep(link, {"snr_db": 0}, 20, 3)["bit_errors"][0] == table.loc["a", "bit_errors"].sum()


def test_a_target_waits_for_every_method_and_skipped_points_name_them():
    grid = {"snr_db": [5, 12, 13]}
    table = sweep(thresholds(1.0), grid, 10, 99, target_block_errors=20, early_stop=True)
    assert table["method"].tolist() == ["theirs", "ours"] * 3
    assert table["status"].tolist() == np.repeat(["measured", "no errors", "skipped"], 2).tolist()
    assert 20 <= table["block_errors"][1] < 30 < table["block_errors"][0]


def test_what_never_varied_has_no_interval_of_zero_width():
    table = sweep(
        lambda batch_size, snr_db: {"bler": [0] * 10, "mi": [0.1] * 10}, {"snr_db": 0}, 10, 2
    )
    assert table[["mi_low", "mi_high"]].isna().all(axis=None)
    assert table["bler_high"].item() == pytest.approx(1 - 0.025 ** (1 / 20))
    ax = sd.evaluation.plot_curves(table, "bler")
    assert (ax.lines[1].get_marker(), *ax.lines[1].get_ydata()) == ("v", table["bler_high"].item())
    plt.close(ax.figure)


def gains(seed, count=400, **link):
    table = sweep(thresholds(**link), {"snr_db": [5.5, 6, 6.5, 7]}, count, 1, seed)
    return [table[table["method"] == name] for name in ("ours", "theirs")]


def test_pairing_narrows_a_gain_and_survives_a_file_but_not_another_run(tmp_path):
    ours, theirs = gains(0)
    paired, cautious = (
        snr_gain(ours, theirs, 0.1),
        snr_gain(ours.drop(columns="method"), theirs, 0.1),
    )
    assert paired.db == cautious.db
    assert paired.high - paired.low < (cautious.high - cautious.low) / 2
    sd.evaluation.export(pd.concat([ours, theirs]), tmp_path / "run.csv")
    row = snr_table(pd.read_csv(tmp_path / "run.csv"), 0.1, baseline="theirs").iloc[0]
    assert row["gain_db":].tolist() == pytest.approx(paired)
    other = gains(1)[1]
    assert snr_gain(ours, other, 0.1) == snr_gain(ours.drop(columns="method"), other, 0.1)


@pytest.mark.slow
@pytest.mark.portable
def test_a_paired_gain_covers_the_truth_in_500_trials():
    found = np.array([snr_gain(*gains(seed, 1000, correlation=0.9), 0.1) for seed in range(500)])
    assert 0.93 <= np.mean((found[:, 1] <= 0.1) & (found[:, 2] >= 0.1)) < 0.995


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (([0], {}), {}, "one or more strings"),
        (([0], {"a": [0]}, {"mi": {"b": 1}}), {}, "of 'b', but not its decisions"),
        (([0], [0], {"ber": 1}), {}, "rename one"),
        (([[0]], [[0]]), {"per_user": True}, "num_users"),
        ({"mi": [1, 2]}, {"per_user": True}, "num_users"),
        (([np.ones((1, 2))] * 2, np.ones((1, 2))), {}, "list of 2 users"),
    ],
)
def test_wrong_outputs_are_named(result, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(lambda batch_size, snr_db: result, {"snr_db": 0}, **options)
