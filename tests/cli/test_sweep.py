import inspect

import pandas as pd
import pytest
import scipy.io

from sionna_diffusion.cli import main
from sionna_diffusion.evaluation import load_sweep, snr_gain, sweep
from tests.evaluation import links

SWEEP = """link = "my_link.py:flipping"
batch_size = 200
max_batches = 2

[grid]
snr_db = { start = 0, stop = 15, step = 7.5 }

[parameters]
length = 10
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_link.py").write_text(inspect.getsource(links))

    def write(text, encoding="utf-8"):
        (tmp_path / "run.toml").write_text(text, encoding)
        return "run.toml"

    return write


def test_a_file_gives_the_sweep_of_python_and_runs_compare(write, tmp_path, capsys):
    assert main(["sweep", write(SWEEP.replace("\n", "\r\n"), "utf-16")]) == 0
    expected = sweep(lambda: links.flipping(10), {"snr_db": [0, 7.5, 15]}, 200, 2)
    pd.testing.assert_frame_equal(
        pd.read_csv("results/run/results.csv"), expected, check_dtype=False
    )
    assert scipy.io.loadmat("results/run/results.mat")["ber"].ravel().tolist() == list(
        expected["ber"]
    )
    assert (tmp_path / "results/run/results.png").read_bytes().startswith(b"\x89PNG")

    longer = write(SWEEP.replace("length = 10", "length = 40"), "utf-8-sig")
    assert main(["sweep", longer]) == 2
    assert "--restart" in capsys.readouterr().err
    assert main(["sweep", longer, "--output", "$long$.csv"]) == 0
    assert (
        main(["plot", "results/run", "$long$.csv", "--output", "both.pdf", "--target", "0.1"]) == 0
    )
    assert (tmp_path / "both.pdf").read_bytes().startswith(b"%PDF")
    gain = capsys.readouterr().out.split("BLER 0.1")[1].splitlines()[2].split()[4]
    expected = snr_gain(load_sweep("$long$.csv"), load_sweep("results/run"), 0.1).db
    assert float(gain) == round(expected, 2) < -3


def test_two_studies_of_one_name_keep_apart_and_a_restart_deletes_nothing(write, tmp_path):
    for name, length in ("a", 10), ("b", 20):
        (tmp_path / name).mkdir()
        text = SWEEP.replace("my_link", "../my_link").replace("length = 10", f"length = {length}")
        (tmp_path / name / "run.toml").write_text(text)
        assert main(["sweep", f"{name}/run.toml"]) == 0
    assert main(["sweep", "b/run.toml", "--output", "a/results/run", "--restart"]) == 0
    folders = "a/results/run/earlier-1", "a/results/run", "b/results/run"
    assert [load_sweep(f)["num_bits"][0] for f in folders] == [4000, 8000, 8000]


def test_a_file_searches_for_each_method_and_prints_the_gain(write, capsys):
    lines = 'link = "my_link.py:thresholds"', "search_bler = 0.1", "[grid]", "snr_db = 3"
    assert main(["sweep", write("\n".join(lines))]) == 0
    name, *values = capsys.readouterr().out.split("BLER 0.1")[1].splitlines()[2].split()
    _, low, high, _, least, most = map(float, values)
    assert (name, low < 6.18 < high < low + 0.21, 0 < least < 0.1 < most) == ("ours", True, True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_batches", "Max_Batch", "'Max_Batch' in run.toml; did you mean 'max_batches'?"),
        ("snr_db", "snrdb", "did you mean 'snr_db'?"),
        ("length", "lenght", "did you mean 'length'?"),
        ("length = 10", "seed = 1", "a setting goes above"),
        ("step", "stepp", "did you mean 'step'?"),
        ("7.5", "1e-9", "at most 100000 values"),
        (":flipping", ":fliping", "did you mean 'flipping'?"),
        (":flipping", "", 'link = "my_link.py:make_link"'),
        ("my_link", "absent", "No such file"),
        ("= 200", "= 2,5", "not valid TOML"),
        ("= 200", '= "200"', "batch_size is '200'"),
        ("= 200", "= 200 #" + "x" * 2**20, "the limit is 1048576"),
        ("length = 10", "fails_at = 7.5", "no signal\nThe link failed at snr_db=7.5 (my_link.py"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_in_the_file_is_named(old, new, message, write, capsys):
    assert main(["sweep", write(SWEEP.replace(old, new))]) == 2
    assert message in capsys.readouterr().err
