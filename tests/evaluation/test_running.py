import keras
import numpy as np
import pytest
from matplotlib.figure import Figure
from sionna.phy.channel import AWGN

from sionna_diffusion.evaluation import compile_function, count_multiplications, reseed, save_figure
from tests.helpers import ON_TORCH, as_array, as_tensor


def test_a_compiled_link_repeats_its_noise_after_reseeding():
    link, draws = compile_function(AWGN(), None if ON_TORCH else "graph"), []
    for seed in (1, 1, 2):
        reseed(seed)
        draws.append(as_array(link(as_tensor(np.zeros(4, complex)), as_tensor(1.0))))
    assert (draws[0] == draws[1]).all()
    assert (draws[0] != draws[2]).all()
    with pytest.raises(ValueError, match="graph_mode is 'XLA'"):
        compile_function(link, "XLA")


def test_a_figure_is_saved_in_the_format_of_its_name_or_not_at_all(tmp_path):
    save_figure(Figure(), tmp_path / "new" / "a.PDF")
    with pytest.raises(ValueError, match="extension is ''"):
        save_figure(Figure(), tmp_path / "new" / "a")
    assert [file.read_bytes()[:4] for file in (tmp_path / "new").iterdir()] == [b"%PDF"]


def test_multiplications_are_counted_as_by_hand():
    layers = [keras.layers.Conv2D(5, 3, strides=2, padding="same"), keras.layers.Dense(7)]
    picture = np.ones((2, 8, 6, 4), np.float32)
    count = count_multiplications(keras.Sequential(layers), picture)
    assert count == 2 * 4 * 3 * (3 * 3 * 4 * 5 + 5 * 7)
