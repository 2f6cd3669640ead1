"""The dispatcher against a stand-in for Dask, which runs each task at once."""

import concurrent.futures
import itertools

import distributed
import pandas as pd
import pytest

from sionna_diffusion.evaluation import sweep
from sionna_diffusion.evaluation._worker import simulate
from tests.evaluation.links import flipping

GRID = {"length": [10], "snr_db": [0, 5]}
OPTIONS = {"batch_size": 10, "max_batches": 60, "verbose": False}


class Task(concurrent.futures.Future):
    def __init__(self, value, num_deaths):
        super().__init__()
        self.num_deaths = num_deaths
        self.set_result(value)

    def result(self):
        if self.num_deaths:
            raise distributed.KilledWorker("task", None, 3)
        return super().result()

    def retry(self):
        self.num_deaths -= 1


class Client(distributed.Client):
    """Two workers. Dask gives the first task up ``num_deaths`` times."""

    cluster = None

    def __init__(self, num_deaths=0):
        self.num_deaths, self.tasks = num_deaths, []

    def submit(self, function, *arguments, pure, priority=0):
        if function is not simulate:
            return function(*arguments)
        self.tasks.append(arguments[-2:])
        return Task(function(*arguments), self.num_deaths * (len(self.tasks) == 1))

    def nthreads(self):
        return {"first": 1, "second": 1}

    def cancel(self, futures):
        pass

    def run(self, function, *arguments, on_error):
        function(*arguments)

    def __del__(self):
        pass


def test_a_task_that_lost_its_workers_is_tried_again():
    table = sweep(flipping, GRID, scheduler=Client(num_deaths=2), **OPTIONS)
    pd.testing.assert_frame_equal(table, sweep(flipping, GRID, **OPTIONS))


def test_a_link_that_keeps_killing_workers_is_named():
    with pytest.raises(RuntimeError, match=r"'snr_db': 0.*keeps killing its workers"):
        sweep(flipping, GRID, scheduler=Client(num_deaths=100), **OPTIONS)


def test_an_error_counts_only_before_the_target():
    def make_link():
        calls, link = itertools.count(), flipping()
        return lambda batch_size, snr_db: link(batch_size, snr_db) if next(calls) < 2 else 1 / 0

    table = sweep(make_link, {"snr_db": 0}, scheduler=Client(), target_bit_errors=1, **OPTIONS)
    assert table["num_blocks"].item() == 10
    with pytest.raises(ZeroDivisionError):
        sweep(make_link, {"snr_db": 0}, scheduler=Client(), target_bit_errors=999, **OPTIONS)


def test_each_batch_is_handed_out_once_and_the_last_tasks_are_short():
    client = Client()
    sweep(flipping, GRID, scheduler=client, **OPTIONS)
    last = [batches for point, batches in client.tasks if point["snr_db"] == 5]
    assert [index for batches in last for index in batches] == list(range(60))
    assert len(last[-1]) == 1


def test_a_search_and_the_check_of_its_folder_run_on_the_workers(tmp_path):
    grid, options = {"length": 10, "snr_db": 0}, OPTIONS | {"search_bler": 0.2}
    for width in (4, 2):
        client, options["search_width_db"] = Client(), width
        table = sweep(flipping, grid, path=tmp_path, scheduler=client, **options)
        pd.testing.assert_frame_equal(table, sweep(flipping, grid, **options))
    assert client.tasks[0][0] == {"length": 10, "snr_db": table["snr_db"].min()}
    with pytest.raises(ValueError, match="another link"):
        sweep(lambda length: flipping(11), grid, path=tmp_path, scheduler=client, **options)
