"""A few of the draws of ``run audit``."""

import pytest

from sionna_diffusion.experiments.audit import measures
from tests.helpers import untraced


@pytest.mark.slow
@pytest.mark.parametrize("layer", measures.checks(1))
def test_on_random_links_a_layer_is_not_behind_sionna_and_knows_its_error(layer):
    with untraced():
        rows = [measures.draw(layer, 0, index, 12) for index in range(3)]
    for row in rows:
        assert row.keys() & {"lead", "err_var_db"}
        assert row.get("lead", 0) > -measures.CHANCE, row
        # Without a spare antenna the data cannot show aging. Too large an err_var does less harm.
        assert -3 < row.get("err_var_db", 0) < 6, row
