import functools
import os
import pickle
import threading
import time

import pandas as pd
import psutil
import pytest
from distributed import LocalCluster

from sionna_diffusion.evaluation import load_sweep, sweep
from sionna_diffusion.evaluation._cluster import connected
from sionna_diffusion.evaluation._points import Settings
from sionna_diffusion.evaluation._worker import _LINKS, Job, end, simulate
from tests.evaluation.links import flipping

GRID = {"length": [10, 20], "snr_db": [0, 5, 10, 40, 50]}
OPTIONS = {"batch_size": 10, "max_batches": 30, "verbose": False}


@pytest.mark.slow
def test_two_workers_give_the_counts_of_one_process(tmp_path):
    environment = dict(os.environ)
    with connected(2, None) as client:
        # Imported on both first, so that both get work.
        client.gather(
            [client.submit(len, [flipping], workers=w, pure=False) for w in client.nthreads()]
        )
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [s for process in family for s in process.net_connections() if not s.raddr]
        assert {s.laddr.ip for s in sockets} == {"127.0.0.1"}

        for name, stops in {
            "all": {},
            "early": {"target_bit_errors": 25, "early_stop": True},
        }.items():
            log = tmp_path / f"{name}.log"
            link = functools.partial(flipping, log=log, pause=0.005)
            table = sweep(link, GRID, scheduler=client.scheduler.address, **stops, **OPTIONS)
            pd.testing.assert_frame_equal(table, sweep(flipping, GRID, **stops, **OPTIONS))
            builds = [line for line in log.read_text().splitlines() if "built" in line]
            assert len(builds) == len(set(builds))
            assert len({line.split()[0] for line in builds}) == 2 or name == "early"

        link = functools.partial(flipping, fails_at=40)
        with pytest.raises(ZeroDivisionError, match=r"(?s)no signal.*snr_db=40.*kept"):
            sweep(link, GRID, path=tmp_path / "failed", scheduler=client, **OPTIONS)
        assert load_sweep(tmp_path / "failed")["num_bits"].sum() > 0
        for scheduler, count in (None, 30), (client, 35):
            longer = OPTIONS | {"max_batches": count}
            table = sweep(flipping, GRID, path=tmp_path / "failed", scheduler=scheduler, **longer)
            pd.testing.assert_frame_equal(table, sweep(flipping, GRID, **longer))

        log = tmp_path / "killed.log"

        def kill_a_busy_worker():
            while not log.exists() or log.read_text().count("batch") < 20:
                time.sleep(0.01)
            psutil.Process(int(log.read_text().split()[0])).kill()

        killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
        killer.start()
        link = functools.partial(flipping, log=log, pause=0.005)
        table = sweep(link, GRID, scheduler=client, **OPTIONS)
        assert not killer.is_alive()
        pd.testing.assert_frame_equal(table, sweep(flipping, GRID, **OPTIONS))
    assert dict(os.environ) == environment


def test_a_late_task_frees_only_links_that_it_knows_are_finished():
    job = Job("sweep", pickle.dumps(flipping), Settings(1, 1, 0), "single", None)
    _LINKS["sweep"] = dict.fromkeys([0, 1, 3])
    assert len(simulate(job, 2, {0, 2}, {"snr_db": 0}, range(1))[0]) == 1
    assert sorted(_LINKS["sweep"]) == [0, 2, 3]
    end("sweep")
    assert not simulate(job, 2, {0, 2}, {"snr_db": 0}, range(1))[0]
    assert not _LINKS["sweep"]


@pytest.mark.slow
@pytest.mark.portable
def test_an_adaptive_cluster_gets_enough_work_to_grow():
    local = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, protocol="tcp", **local) as cluster:
        adaptive = cluster.adapt(minimum=0, maximum=3)
        link = functools.partial(flipping, pause=0.3)
        sweep(link, {"snr_db": range(4)}, 2, 10, scheduler=cluster, verbose=False)
        assert max(entry["n"] for _, entry in adaptive.log if entry["status"] == "up") > 1
