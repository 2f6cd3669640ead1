"""The manual's examples run, and its links lead somewhere."""

import functools
import inspect
import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path
from signal import SIGKILL

import numpy as np
import pytest
import scipy.io
from PIL import Image

import sionna_diffusion as sd
from sionna_diffusion.cli import main
from sionna_diffusion.cli._parser import make_parser
from sionna_diffusion.cli._run import EXPERIMENTS
from tests.helpers import ON_TORCH, PUBLIC_MODULES, as_array, complex_normal, untraced
from tests.nr.configs import config

ROOT = Path(__file__).parent.parent
PAGES = {
    str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
}
#: A test does not train to convergence, so every fit gets those of these options that it takes.
SHORT = {"num_steps": 2, "num_symbols": 1, "num_examples": 2}


def examples(page, language="python"):
    """Its code blocks, but for those that start workers on GPUs or on a cluster."""
    blocks = re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [b for b in blocks if not re.match("# Needs (two GPUs|a SLURM cluster)", b)]


def commands(page):
    """The arguments of each ``sionna-diffusion`` in its shell blocks."""
    lines = "".join(examples(page, "sh")).splitlines()
    return [shlex.split(x, comments=True)[1:] for x in lines if x.startswith("sionna-diffusion ")]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("name", sorted(PAGES))
def test_links_lead_to_files_and_headings(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize("name", sorted(PAGES))
def test_a_cited_experiment_exists_and_takes_its_flags(name):
    """The tiny runs of tests/experiments run each of them."""
    inline = re.findall(r"`(?:sionna-diffusion )?(run [a-z][^`]*)`", PAGES[name].read_text("utf-8"))
    for words in [*map(str.split, inline), *commands(PAGES[name])]:
        arguments = make_parser().parse_args(words)
        if words[0] == "run":
            takes = inspect.signature(EXPERIMENTS[arguments.experiment]).parameters
            assert "data" in takes or arguments.data is None
            assert "paper_size" in takes or not arguments.paper_size


def test_each_figure_is_shown_once():
    text = "".join(page.read_text("utf-8") for page in PAGES.values())
    files = [file.name for file in (ROOT / "docs/figures").iterdir()]
    assert sorted(re.findall(r"figures/([\w.]+)", text)) == sorted(files)


def write_a_users_files():
    """The files that the manual's commands name."""
    Image.fromarray(np.zeros((40, 64, 3), np.uint8)).save("photo.jpg")
    x = 0.2 * complex_normal(100_000)
    y = x * (1 - 0.2 * abs(x) ** 2) + complex_normal(len(x), 1e-6, seed=1)
    scipy.io.savemat("bench.mat", {"before": x[:20_000], "after": y[:20_000]})
    for file, signal in {"in.bin": x, "out.bin": y}.items():
        (2**14 * np.stack([signal.real, signal.imag], -1)).astype(np.int16).tofile(file)
    Path("link.toml").write_text(examples(PAGES["docs/transmitter.md"], "toml")[0])
    changes = {"n_start_bwp": 3, "n_size_bwp": 6, "n_rnti": 17921, "dmrs__additional_position": 2}
    waveform = sd.nr.Waveform(user := config(51, 21, **changes), 23.04e6, carrier_frequency=3.5e9)
    waveform.write("capture.fc32", waveform.modulate(sd.nr.UplinkTransmitter(user)(1)[0]))
    sweeps = PAGES["docs/sweeps.md"]
    Path("my_link.py").write_text(examples(sweeps)[0].split("grid = ")[0])
    Path("study.toml").write_text(examples(sweeps, "toml")[0])


def on_a_users_files(page):
    """Its commands, but for the experiments that the tiny runs cover."""
    return [w for w in commands(page) if w[0] != "run" or any("." in word for word in w)]


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.filterwarnings("ignore:.*outside its trained range")
@pytest.mark.parametrize("name", sorted(name for name in PAGES if on_a_users_files(PAGES[name])))
def test_a_pages_commands_run_one_after_the_other(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_a_users_files()
    for words in on_a_users_files(PAGES[name]):
        before = set(tmp_path.rglob("*"))
        short = ["--tiny", "--output", f"run-{len(before)}"] if words[0] == "run" else []
        assert main([*words, *short]) == 0
        assert set(tmp_path.rglob("*")) > before


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.mark.slow
@pytest.mark.portable
def test_the_script_for_two_gpus_runs_on_two_cpu_workers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    write_a_users_files()
    page = PAGES["docs/sweeps.md"].read_text(encoding="utf-8")
    script = re.search(r"# Needs two GPUs.(.*?)```", page, re.DOTALL)[1]
    script = script.replace("8786", free_port()).replace("8787", free_port())
    with subprocess.Popen(["bash", "-c", script], start_new_session=True) as shell:
        try:
            assert shell.wait(600) == 0
        finally:
            os.killpg(shell.pid, SIGKILL)
    assert list(tmp_path.rglob("*.csv"))


def shortened(fit):
    options = {
        key: value for key, value in SHORT.items() if key in inspect.signature(fit).parameters
    }
    if fit.__name__ == "fit_stages":
        options["num_steps"] = (1, 1, 1)
    if fit.__name__ in ("fit_images", "fit_stages", "fit_channels"):
        options["batch_size"] = 2
    return functools.wraps(fit)(lambda *args, **kwargs: fit(*args, **kwargs | options))


@pytest.fixture
def _short_fits(monkeypatch):
    items = {getattr(module, name) for module in PUBLIC_MODULES for name in module.__all__}
    fits = [
        (kind, name, method)
        for kind in filter(inspect.isclass, items)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if name.startswith("fit_")
    ]
    for kind, name, method in fits:
        monkeypatch.setattr(kind, name, shortened(method))


@pytest.mark.slow
@pytest.mark.usefixtures("_short_fits")
@pytest.mark.parametrize("name", sorted(name for name in PAGES if examples(PAGES[name])))
def test_a_pages_examples_run_one_after_the_other(name, tmp_path, monkeypatch):
    if not ON_TORCH and name != "README.md":
        pytest.skip("PyTorch runs the manual in half the time, and TensorFlow runs the notebooks.")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    with untraced():
        for index, code in enumerate(examples(PAGES[name])):
            exec(compile(code, f"{name}, example {index + 1}", "exec"), names)
    if name == "README.md":
        assert (as_array(names["bits"]) == as_array(names["decoded"])).all()
