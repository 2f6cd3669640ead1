import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sionna.phy import Block, config
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.utils import ebnodb2no, sim_ber

import sionna_diffusion as sd
from sionna_diffusion import evaluation
from sionna_diffusion.evaluation._tallies import rate_interval
from tests.helpers import ON_TORCH, as_array, as_tensor


def sweep(make_link, grid, batch_size=20, max_batches=3, **options):
    return evaluation.sweep(make_link, grid, batch_size, max_batches, verbose=False, **options)


def qpsk(hard_out=True, length=100):
    source, mapper, awgn = BinarySource(), Mapper("qam", 2), AWGN()
    demapper = Demapper("app", "qam", 2, hard_out=hard_out)

    def link(batch_size, ebno_db):
        bits, no = source([batch_size, length]), ebnodb2no(ebno_db, 2, 1.0)
        return bits, demapper(awgn(mapper(bits), no), no)

    return link


@pytest.mark.filterwarnings("ignore:Torchinductor")
@pytest.mark.parametrize("graph_mode", [None, "xla"] + ["graph"] * (not ON_TORCH))
def test_qpsk_matches_theory_and_a_point_does_not_depend_on_the_grid(graph_mode):
    options = {"batch_size": 200, "graph_mode": graph_mode}
    table = sweep(qpsk, {"ebno_db": [0, 4, 6]}, **options)
    theory = stats.norm.sf(np.sqrt(2 * 10 ** (table["ebno_db"] / 10)))
    assert np.all(abs(table["ber"] - theory) < table["ber_high"] - table["ber_low"])
    assert list(table.columns[:4]) == ["ebno_db", "ber", "ber_low", "ber_high"]
    assert list(table["num_bits"]) == [60_000] * 3
    alone = sweep(qpsk, {"ebno_db": np.array([6.0])}, **options)
    assert alone["bit_errors"].item() == table["bit_errors"].iloc[-1]


def test_counts_are_those_of_sim_ber():
    rng = np.random.default_rng(0)
    bits, llrs = as_tensor(rng.integers(2, size=(4, 3, 2))), as_tensor(rng.normal(size=(4, 3, 2)))

    def link(batch_size, ebno_db):
        return bits, llrs

    expected = sim_ber(link, np.zeros(1), 4, 3, soft_estimates=True, verbose=False)
    row = sweep(lambda: link, {"ebno_db": [0]}, soft_estimates=True).iloc[0]
    assert (row["ber"], row["bler"]) == pytest.approx([as_array(e).item() for e in expected])
    assert row["num_blocks"] == 36


def test_points_and_seeds_are_independent_and_the_callers_streams_are_kept():
    def make_link(name):
        def link(batch_size):
            draws = config.np_rng.normal(), np.random.normal()  # noqa: NPY002
            return {"sionna": draws[0], "numpy": draws[1], "bits": BinarySource()([1, 999])}

        return link

    def draws():
        return [config.np_rng.normal(), config.py_rng.random(), *as_array(BinarySource()([30]))]

    expected, config.seed = draws(), config.seed
    tables = [sweep(make_link, {"name": ["a", "b"]}, seed=seed) for seed in (0, 1, 0)]
    assert draws() == expected
    pd.testing.assert_frame_equal(tables[0], tables[2])
    assert (pd.concat(tables[:2]).nunique()[["sionna", "numpy", "bits"]] == 4).all()


def test_each_link_is_built_once_and_rows_follow_the_grid():
    built = []
    table = sweep(
        lambda length: built.append(length) or qpsk(length=length),
        {"ebno_db": [1, 2], "length": [4, 8]},
    )
    assert built == [4, 8]
    assert table[["ebno_db", "length"]].to_numpy().tolist() == [[1, 4], [1, 8], [2, 4], [2, 8]]


def test_no_errors_give_a_bound_and_a_target_stops_early():
    table = sweep(qpsk, {"ebno_db": [-5, 30]}, target_block_errors=10)
    assert list(table["num_blocks"]) == [20, 60]
    clean = table.iloc[1]
    assert np.isnan(clean["ber"])
    assert (clean["status"], clean["ber_low"]) == ("no errors", 0)
    assert clean["bler_high"] == pytest.approx(1 - 0.025 ** (1 / 60))


def test_a_metrics_interval_is_students():
    seen = []

    def link(batch_size, snr_db):
        seen.append(config.np_rng.normal(1e6 + snr_db, size=(batch_size, 3)))
        return {"value": seen[-1]}

    row = sweep(lambda: link, {"snr_db": [2]}).iloc[0]
    examples = np.concatenate(seen).mean(axis=1)
    low, high = stats.ttest_1samp(examples, 0).confidence_interval()
    assert list(row[1:]) == pytest.approx([examples.mean(), low, high], abs=1e-7)


def test_the_interval_for_independent_blocks_is_clopper_and_pearsons():
    assert rate_interval(7, 7, 90, 90) == pytest.approx(stats.binomtest(7, 90).proportion_ci())


@pytest.mark.parametrize("burst_probability", [0.01, 0.1, 1.0])
@pytest.mark.parametrize("target_block_errors", [None, 30])
def test_intervals_cover_the_truth_when_errors_come_in_bursts(
    burst_probability, target_block_errors
):
    rng, covered = np.random.default_rng(0), 0
    for _ in range(500):
        errors = rng.binomial(
            1000, rng.uniform(0, 0.2, 400) * (rng.random(400) < burst_probability)
        )
        if target_block_errors:
            reached = np.cumsum(errors > 0)[9::10] >= target_block_errors
            errors = errors[: 10 * (1 + np.argmax(reached))] if reached.any() else errors
        counts = int(errors.sum()), int(errors @ errors), 1000 * len(errors), len(errors)
        low, high = rate_interval(*counts)
        covered += low <= 0.1 * burst_probability <= high
    assert 465 <= covered <= 497


def test_a_sweeps_intervals_cover_the_truth_in_500_trials():
    def make_link(trial):
        def link(batch_size):
            is_hit = config.np_rng.random((batch_size, 1)) < 0.1
            return np.zeros((batch_size, 50)), is_hit & (
                config.np_rng.random((batch_size, 50)) < 0.3
            )

        return link

    table = sweep(make_link, {"trial": range(500)}, 100, 5, target_block_errors=15)
    for rate, truth in (("ber", 0.03), ("bler", 0.1)):
        assert np.mean((table[f"{rate}_low"] <= truth) & (truth <= table[f"{rate}_high"])) >= 0.93


def test_uncoded_qam_matches_the_closed_forms():
    def make_link(bits_per_symbol, fading):
        source, mapper = BinarySource(), Mapper("qam", bits_per_symbol)
        demapper = Demapper("maxlog", "qam", bits_per_symbol, hard_out=True)

        def link(batch_size, snr_db):
            bits, no = source([batch_size, 24]), 10 ** (-snr_db / 10)
            if not fading:
                return bits, demapper(AWGN()(mapper(bits), as_tensor(no)), as_tensor(no))
            y, h, _ = sd.RayleighFading()(mapper(bits), no)
            return bits, demapper(y / h, as_tensor(no))

        return link

    def theory(bits_per_symbol, fading, snr_db, **_):
        """Cho and Yoon's sums for Gray QAM, with each tail averaged over the fading."""
        terms = {2: {1: 1}, 4: {1: 3 / 4, 3: 1 / 2, 5: -1 / 4}}[bits_per_symbol]
        squares = np.array(list(terms)) ** 2 * 3 * 10 ** (snr_db / 10) / (2**bits_per_symbol - 1)
        tails = (
            (1 - np.sqrt(squares / (2 + squares))) / 2 if fading else stats.norm.sf(squares**0.5)
        )
        return tails @ list(terms.values())

    grid = {"bits_per_symbol": [2, 4], "fading": [False, True], "snr_db": [0, 3, 6, 9, 10]}
    table = sweep(make_link, grid, 2000, 2)
    truth = np.array([theory(**row) for row in table.to_dict("records")])
    # Of twenty 95% intervals, one is expected to miss, and narrowly.
    assert np.sum((table["ber_low"] <= truth) & (truth <= table["ber_high"])) >= 17
    assert np.all(abs(table["ber"] - truth) < table["ber_high"] - table["ber_low"])


def test_each_target_stops_at_the_first_batch_that_meets_it():
    def widths(row):
        return max((row[f"{n}_high"] - row[f"{n}_low"]) / row[n] for n in ("ber", "bler"))

    for target, is_met in (
        ({"target_bit_errors": 100}, lambda row: row["bit_errors"] >= 100),
        ({"target_width": 0.4}, lambda row: widths(row) <= 0.4),
    ):
        row = sweep(qpsk, {"ebno_db": [4]}, max_batches=99, **target).iloc[0]
        before = sweep(qpsk, {"ebno_db": [4]}, max_batches=row["num_blocks"] // 20 - 1).iloc[0]
        assert (is_met(before), is_met(row)) == (False, True)

    def noise(batch_size):
        return {"value": config.np_rng.normal(size=batch_size)}

    row = sweep(lambda a: noise, {"a": 1}, max_batches=99, target_width=0.2).iloc[0]
    assert 0.19 < row["value_high"] - row["value_low"] <= 0.2
    with pytest.raises(ValueError, match="use target_width"):
        sweep(lambda a: noise, {"a": 1}, target_bit_errors=5)

    def rare(batch_size):
        return {"outage": config.np_rng.random(batch_size) < 0.005}

    assert sweep(lambda a: rare, {"a": 1}, max_batches=99, target_width=0.5)["outage"].item() > 0


def test_an_llr_that_is_no_number_is_refused():
    with pytest.raises(ValueError, match="b_hat holds nan"):
        sweep(lambda a: lambda **_: ([0, 1], [np.nan, np.inf]), {"a": 1}, soft_estimates=True)


def test_skipped_points_are_marked_and_have_no_rate(tmp_path):
    grid = {"ebno_db": [30, 0, 20, 8]}
    table = sweep(qpsk(), grid, max_batches=9, early_stop=True, path=tmp_path)
    assert list(table["status"]) == ["skipped", "measured", "no errors", "measured"]
    assert table.iloc[0][["ber", "ber_low", "ber_high", "bler"]].isna().all()
    stored = evaluation.load_sweep(tmp_path)
    pd.testing.assert_frame_equal(stored, table.sort_values("ebno_db", ignore_index=True))
    assert list(sweep(qpsk, grid, target_bler=0.5)["status"] == "skipped") == [1, 0, 1, 0]


def test_a_sionna_block_is_swept_as_it_is():
    class Model(Block):
        def call(self, batch_size, ebno_db):
            return qpsk()(batch_size, ebno_db)

    tables = [sweep(link, {"ebno_db": [2]}) for link in (Model(), Model, qpsk)]
    assert len({table["bit_errors"].item() for table in tables}) == 1


def test_a_folder_keeps_finished_points_and_refuses_other_settings(tmp_path):
    calls = []

    def make_link(label):
        def link(batch_size, ebno_db):
            calls.append(float(ebno_db))
            if len(calls) == 5:
                raise RuntimeError("power cut")
            return qpsk()(batch_size, ebno_db)

        return link

    grid = {"label": ["=1+1"], "ebno_db": [0, 1]}
    with pytest.raises(RuntimeError, match=r"(?s)power cut.*ebno_db=1 \(test_sweep.py, line.*kept"):
        sweep(make_link, grid, path=tmp_path)
    assert list(evaluation.load_sweep(tmp_path)["status"]) == ["measured", "unfinished"]
    resumed = sweep(make_link, grid, path=tmp_path)
    assert calls == [0, 0, 0, 1, 1, 0, 1, 1, 1]  # The second run first replays both points.
    pd.testing.assert_frame_equal(resumed, sweep(make_link, grid))
    assert list(pd.read_csv(tmp_path / "results.csv")["label"]) == ["'=1+1"] * 2
    with pytest.raises(ValueError, match=r"seed=0.*seed=1"):
        sweep(make_link, grid, path=tmp_path, seed=1)
    next((tmp_path / "points").iterdir()).write_text("{")
    with pytest.raises(ValueError, match="is damaged"):
        sweep(make_link, grid, path=tmp_path)


@pytest.mark.parametrize(
    ("make_link", "grid", "message"),
    [
        (qpsk, {}, "use a dict"),
        (qpsk, {"ebno_db": []}, "at least one value"),
        (qpsk, {"ebno_db": [1, 1.0]}, "each once"),
        (qpsk, {"ebno_db": ["1"]}, "finite numbers"),
        (qpsk, {"ebno_db": [0], "snr_db": [0]}, "both"),
        (qpsk, {"layer": [object()]}, "name them"),
        (qpsk, {"a": range(400), "b": range(400)}, "the limit is 100000"),
        (qpsk, {"ebno_db": [0], "hard_out": [False]}, "soft_estimates=True"),
        (qpsk(), {"length": [1]}, "is a link"),
        (lambda: 3, {"ebno_db": [0]}, "must return the link"),
        (lambda: lambda **_: 0.5, {"ebno_db": [0]}, "dict of named metrics"),
        (lambda: lambda **_: {"mi": np.nan}, {"ebno_db": [0]}, "'mi' holds nan"),
        (lambda: lambda **_: {"ebno_db": 1}, {"ebno_db": [0]}, "rename one"),
        (lambda: lambda **_: (np.ones((2, 3)), np.ones(3)), {"ebno_db": [0]}, "must be equal"),
    ],
)
def test_wrong_input_is_named(make_link, grid, message):
    with pytest.raises(ValueError, match=message):
        sweep(make_link, grid)
