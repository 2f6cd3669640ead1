import errno
import functools
import itertools
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sionna_diffusion.evaluation import load_sweep, sweep
from tests.evaluation.links import flipping

GRID = {"length": [10, 20], "snr_db": [0, 5]}
OPTIONS = {"batch_size": 10, "max_batches": 60, "verbose": False}

# One process imports the library. It forks a sweep for each line, before any thread has started.
FORKING_SERVER = """
import functools, os, sys
from sionna_diffusion.evaluation import sweep
from tests.evaluation.test_store import GRID, OPTIONS, flipping
for line in sys.stdin:
    if not (pid := os.fork()):
        sweep(functools.partial(flipping, pause=0.01), GRID, path=line.strip(), **OPTIONS)
        os._exit(0)
    print(pid, flush=True)
    print(os.waitpid(pid, 0)[1], flush=True)
"""


def counts(content):
    return content["totals"]["rows"][0]["counts"]


def stored_bits(path):
    if not (path / "sweep.json").exists() or (table := load_sweep(path)).empty:
        return 0
    return table["num_bits"].sum()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Needs fork.")
@pytest.mark.slow
def test_twenty_kills_and_a_rival_run_change_no_count(tmp_path):
    command, root = [sys.executable, "-c", FORKING_SERVER], Path(__file__).parents[2]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    rng, seen = random.Random(0), 0
    with subprocess.Popen(command, cwd=root, **pipes) as server:

        def start():
            print(tmp_path, file=server.stdin, flush=True)
            return int(server.stdout.readline())

        for _ in range(20):
            pid, before, deadline = start(), seen, time.monotonic() + 60
            while (seen := stored_bits(tmp_path)) == before < 36_000:
                assert time.monotonic() < deadline
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.04))
            seen = stored_bits(tmp_path)
            if seen < 34_000:
                os.kill(pid, signal.SIGKILL)
            assert int(server.stdout.readline()) in (0, signal.SIGKILL)
            assert stored_bits(tmp_path) >= seen
        start()
        table = sweep(functools.partial(flipping, pause=0.01), GRID, path=tmp_path, **OPTIONS)
        assert int(server.stdout.readline()) == 0
    expected = sweep(flipping, GRID, **OPTIONS)
    pd.testing.assert_frame_equal(table, expected)
    pd.testing.assert_frame_equal(load_sweep(tmp_path), expected)


def test_a_full_disk_is_named_and_loses_nothing_stored(tmp_path, monkeypatch):
    first = sweep(flipping, GRID | {"snr_db": [0]}, path=tmp_path, **OPTIONS)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space left.*intact"):
            sweep(flipping, GRID, path=tmp_path, **OPTIONS)
    pd.testing.assert_frame_equal(load_sweep(tmp_path), first)
    table = sweep(flipping, GRID, path=tmp_path, **OPTIONS)
    pd.testing.assert_frame_equal(table, sweep(flipping, GRID, **OPTIONS))
    assert len(pd.read_csv(tmp_path / "results.csv")) == len(list(tmp_path.glob("points/*"))) == 4


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"max_batches": 2}, {"max_batches": 5}),
        ({"target_block_errors": 5}, {"target_block_errors": 40}),
        ({"target_width": 2.0}, {"target_width": 0.8}),
        ({"max_batches": 2, "early_stop": True}, {"max_batches": 50, "target_bler": 0.2}),
        ({"max_batches": 1, "early_stop": True}, {}),
    ],
)
def test_a_sweep_goes_on_and_equals_a_fresh_one(first, then, tmp_path):
    run = functools.partial(
        sweep, flipping, {"length": 10, "snr_db": [0, 9, 12, 30, 40]}, **OPTIONS
    )
    before = run(path=tmp_path, **first)
    pd.testing.assert_frame_equal(table := run(path=tmp_path, **then), run(**then))
    assert not table.equals(before)
    assert load_sweep(tmp_path).attrs["settings"].items() >= then.items()
    assert (run(path=tmp_path, **first)["num_bits"] >= table["num_bits"])[:3].all()


@pytest.mark.parametrize(
    "later",
    [
        lambda b: (b[:, :3], b[:, :3]),
        lambda b: (b, {"ours": b}),
        lambda b: (b, b, {"gain": 1}),
        lambda b: {"ber": 0},
    ],
)
def test_outputs_that_change_are_named_and_the_counts_stay(later, tmp_path):
    calls = itertools.count()

    def link(batch_size, snr_db):
        bits = np.ones((batch_size, 4))
        return (bits, 0 * bits) if next(calls) < 2 else later(bits)

    with pytest.raises(ValueError, match=r"changed between batches: it returned .*\[10, 4\].*now"):
        sweep(link, {"snr_db": 0}, path=tmp_path, **OPTIONS)
    assert load_sweep(tmp_path)["bit_errors"].item() == 80


def test_a_run_that_fails_at_once_leaves_the_folder_free(tmp_path):
    with pytest.raises(ZeroDivisionError):
        sweep(functools.partial(flipping, fails_at=0), GRID, path=tmp_path, **OPTIONS)
    assert len(sweep(flipping, GRID, 2, 1, path=tmp_path, verbose=False)) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "no sweep.json"), ("[]", "is damaged"), ('{"format_version": 3}', "Upgrade")],
)
def test_a_folder_that_cannot_be_read_is_named(content, message, tmp_path):
    if content:
        (tmp_path / "sweep.json").write_text(content)
    with pytest.raises(ValueError, match=message):
        load_sweep(tmp_path)


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("points/*", lambda content: content["point"].pop("length")),
        ("points/*", lambda content: content["point"].update(snr_db=3)),
        ("points/*", lambda content: counts(content).pop("bit_errors")),
        ("points/*", lambda content: counts(content).update(num_bits="20")),
        ("points/*", lambda content: counts(content).update(bit_errors=10**6)),
        ("points/*", lambda content: content.update(totals={"moments": {"mse": [1]}})),
        ("points/*", lambda content: content.update(totals=None)),
        ("points/*", lambda content: content.update(finished="no")),
        ("sweep.json", lambda content: content["grid"].pop()),
        ("sweep.json", lambda content: content["settings"].pop("seed")),
        ("sweep.json", lambda content: content.update(format_version=None)),
    ],
)
def test_a_damaged_file_is_named(pattern, damage, tmp_path):
    run = functools.partial(sweep, flipping, {"length": 10, "snr_db": 0}, 2, 1, path=tmp_path)
    run()
    (file,) = tmp_path.glob(pattern)
    damage(content := json.loads(file.read_text()))
    file.write_text(json.dumps(content))
    for attempt in (run, functools.partial(load_sweep, tmp_path)):
        with pytest.raises(ValueError, match=f"{file.name} is damaged"):
            attempt()
