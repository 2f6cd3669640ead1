"""The progress of a sweep, on a clock that only the link moves."""

import re

import numpy as np
import pytest

from sionna_diffusion.evaluation import sweep


@pytest.mark.parametrize(
    ("options", "total"), [({"max_batches": 20}, 130), ({"target_block_errors": 20}, 70)]
)
def test_a_log_gets_a_few_lines_with_the_time_left(options, total, monkeypatch, capsys):
    now = 0.0

    def link(batch_size, snr_db):
        nonlocal now
        now += 1 if now else 11  # The first call also traces.
        return np.zeros((2, 1)), np.ones((2, 1))

    monkeypatch.setattr("tqdm.std.time", lambda: now)
    sweep(link, {"snr_db": range(6)}, 2, **options)
    log = capsys.readouterr().err
    assert now == total
    times = np.array(re.findall(r"\[(\d+):(\d+)<(\d+):(\d+), \d of 6 points", log), int)
    assert len(times) == total // 60
    np.testing.assert_allclose(times @ [60, 1, 60, 1], total, rtol=0.2)
