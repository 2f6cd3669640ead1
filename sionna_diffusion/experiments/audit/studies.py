"""The experiments."""

import itertools

import pandas as pd
from tqdm.auto import tqdm

from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Report, Size

from . import figures, measures


def audit(size: Size) -> Report:
    """Each layer's defaults on random links: beside Sionna's block, and its err_var."""
    seed, (count, blocks) = (
        common.draw_seed(),
        size.pick(tiny=(1, 2), quick=(16, 24), full=(500, 52)),
    )
    draws = list(itertools.product(measures.checks(blocks), range(count)))
    rows = [
        measures.draw(layer, seed, i, blocks) for layer, i in tqdm(draws, "Draws", disable=None)
    ]
    table = pd.DataFrame(rows)
    return Report(measures.summary(table), {"audit": table}, {"audit": figures.audit(table)})


EXPERIMENTS = {"audit": audit}
