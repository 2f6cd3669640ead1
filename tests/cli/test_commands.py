import json
import re
import shlex

import keras
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.benchmarks._groups import GROUPS
from sionna_diffusion.cli import _send, main
from sionna_diffusion.cli._run import EXPERIMENTS
from sionna_diffusion.experiments.common import Report, panels
from sionna_diffusion.recipes import _catalog


def test_list_names_every_experiment_and_model(capsys):
    assert main(["list"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line[:1] == " "]
    assert names == [*EXPERIMENTS, *sd.model_cards()]


@pytest.mark.parametrize("command", [["demo"], ["run", "demo"]])
def test_a_run_prints_a_table_and_writes_csv_and_png(command, tmp_path, monkeypatch, capsys):
    def experiment(size):
        table = pd.DataFrame({"size": [size.value], "seed": [config.seed]})
        return Report("the summary", {"table": table}, {"figure": panels(1, 1)[0]})

    monkeypatch.setitem(EXPERIMENTS, "demo", experiment)
    assert main([*command, "--full", "--seed", "5", "--output", str(tmp_path / "new")]) == 0
    assert "the summary" in capsys.readouterr().out
    assert (tmp_path / "new/table.csv").read_text().split() == ["size,seed", "full,5"]
    assert (tmp_path / "new/figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["run.v2", "curves.png", "results.csv", "out.h5"])
def test_an_output_folder_may_have_any_name(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(EXPERIMENTS, "demo", lambda size: Report("", {size.value: pd.DataFrame()}))
    assert main(["demo", "--output", str(tmp_path / name)]) == 0
    assert (tmp_path / name / "quick.csv").is_file()
    assert ("will be a folder" in capsys.readouterr().err) == name.endswith((".png", ".csv"))


def test_bench_prints_and_writes_its_table(tmp_path, monkeypatch, capsys):
    row = {"benchmark": "a / b", "mode": "eager", "result": 2.0, "target": "at least 1 times"}
    monkeypatch.setitem(GROUPS, "cddm", lambda meter: iter([row]))
    assert main(["bench", "cddm", "--output", str(tmp_path / "speeds.csv")]) == 0
    assert "2.00 at least 1 times" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "speeds.csv/bench.csv").to_dict("records") == [row]


def test_train_writes_weights_and_a_card(tmp_path, monkeypatch):
    def train(checkpoint):
        receiver = sd.DiffusionReceiver()
        receiver.fit_source([1, -1], (0, 10), num_steps=2, checkpoint=checkpoint)
        return receiver

    monkeypatch.setitem(_catalog.RECIPES, "tiny", _catalog.Recipe(train, "two steps", "BPSK"))
    folder = tmp_path / "model.keras"
    assert main(["train", "tiny", "--output", str(folder)]) == 0
    assert sorted(path.name for path in folder.iterdir()) == ["tiny.json", "tiny.keras"]
    assert json.loads((folder / "tiny.json").read_text())["trained_snr_db"] == [0, 10]
    assert keras.saving.load_model(folder / "tiny.keras").trained_snr_db == (0, 10)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["run", "reciever"], "'reciever'; use one of 'demo', 'pusch'"),
        (["train", "gpt"], "'gpt'; use one of 'impaired-64qam'"),
        (["run", "receiver", "--data", "x.npz"], "reads no data"),
        (["run", "amplifier", "--data", "x.npz"], "x.npz is not a file"),
        (["demo", "--seed", "-1"], "--seed is -1"),
        (["send", "absent.png"], "absent.png: No such file"),
        (["train", "cifar10-awgn"], "needs --data"),
        (["run", "amplifier", "--dtype", "int16"], "--dtype says how to read --data"),
        (["run", "images", "--data", "x", "--names", "a", "b"], "images takes no --names"),
        (["send", "absent.png", "--output", "out.pdf"], "The extension of --output is '.pdf'"),
        (["bench", "fast"], "The group is 'fast'"),
        (["demo", "--output", "taken/results"], "Cannot write to the folder"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").touch()
    assert main(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_send_writes_the_received_picture_and_never_the_original(tmp_path, capsys):
    image, path = sd.jscc.sample_images("test")[0][100:150, 100:170], tmp_path / "cat.png"
    Image.fromarray(image).save(path)
    assert main(["send", str(path), "--snr-db", "10", "--output", str(tmp_path)]) == 0
    quality = float(sd.jscc.psnr(image, sd.jscc.read_image(tmp_path / "cat-received.png")))
    assert quality > 25
    assert (
        f"1,536 symbols (bandwidth ratio 0.1463) at 10 dB: PSNR {quality:.2f}"
        in capsys.readouterr().out
    )
    assert main(["send", str(path), "--output", str(path)]) == 2
    assert (sd.jscc.read_image(path) == image).all()


@pytest.mark.slow
def test_send_takes_a_design_snr_and_a_3gpp_channel_whose_pilots_it_counts(tmp_path, capsys):
    image, path = sd.jscc.sample_images("test")[0][:256, :256], tmp_path / "cat.png"
    Image.fromarray(image).save(path)
    qualities = []
    for flags in (["--snr-db", "0"], ["--design-snr-db", "0"], ["--channel", "CDL-C"]):
        assert main(["send", str(path), "--output", str(tmp_path / "out.png"), *flags]) == 0
        qualities.append(float(sd.jscc.psnr(image, sd.jscc.read_image(tmp_path / "out.png"))))
    assert 20 < qualities[0] < qualities[1] - 2 < qualities[2]
    assert "19,115 symbols and pilots (bandwidth ratio 0.0972) at 10 dB" in capsys.readouterr().out
    assert main(["send", str(path), "--design-snr-db", "30", "--output", str(tmp_path)]) == 2


def test_send_takes_the_link_for_photographs_in_strips_of_bounded_size(tmp_path, monkeypatch):
    image, path = sd.jscc.sample_images("test")[0][:250, :200], tmp_path / "cat.png"
    Image.fromarray(image).save(path)
    monkeypatch.setattr(_send, "_PIXELS_AT_A_TIME", 30_000)
    qualities = []
    for flags in ([], ["--model", "cifar10-awgn"]):
        assert main(["send", str(path), "--output", str(tmp_path / "out.png"), *flags]) == 0
        qualities.append(float(sd.jscc.psnr(image, sd.jscc.read_image(tmp_path / "out.png"))))
    assert qualities[0] > qualities[1] + 1 > 26


@pytest.mark.parametrize(("name", "kind"), [("out.JPG", "JPEG"), ("out.webp", "WEBP")])
def test_send_writes_the_file_that_is_named(name, kind, tmp_path, capsys):
    image = sd.jscc.sample_images("test")[0][100:132, 100:132]
    Image.fromarray(image).save(tmp_path / "cat.png")
    assert main(["send", str(tmp_path / "cat.png"), "--output", str(tmp_path / name)]) == 0
    with Image.open(tmp_path / name) as picture:
        assert picture.format == kind
        assert f"{float(sd.jscc.psnr(image, np.array(picture))):.2f} dB" in capsys.readouterr().out


def reading_experiment(found):
    def experiment(size, data, **reading):
        found[:] = sd.readers.read_amplifier(data, **reading)
        return Report("", {})

    return experiment


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("# the output and then the input\n2+4j,1+2j\n6j,3j\n", '--columns "output" "input"'),
        ("0,1\n1+2j,2+4j\n3j,6j\n", "--skip-rows 1"),
        ("Scale: 0.5\nx,y\n2+4j,4+8j\n6j,12j\n", "--scale 0.5"),
    ],
)
def test_the_advice_of_a_reader_works_as_flags(text, advice, tmp_path, monkeypatch, capsys):
    (tmp_path / "a.csv").write_text(text)
    monkeypatch.setitem(EXPERIMENTS, "amplifier", reading_experiment(found := []))
    command = ["run", "amplifier", "--data", str(tmp_path / "a.csv"), "--output", str(tmp_path)]
    assert main(command) == 2
    assert advice in (message := capsys.readouterr().err)
    assert not re.search(r"\w=", message)
    assert main(command + shlex.split(advice)) == 0
    np.testing.assert_array_equal(found, [[1 + 2j, 3j], [2 + 4j, 6j]])


def test_an_experiment_without_the_flags_does_not_advise_them(tmp_path, monkeypatch, capsys):
    np.savez(tmp_path / "a.npz", a=[1j, 2], b=[2j, 4])
    read = reading_experiment([])
    monkeypatch.setitem(EXPERIMENTS, "plain", lambda size, data: read(size, data))
    assert main(["run", "plain", "--data", str(tmp_path / "a.npz"), "--output", str(tmp_path)]) == 2
    assert "--names" not in (message := capsys.readouterr().err)
    assert "numpy.savez" in message
