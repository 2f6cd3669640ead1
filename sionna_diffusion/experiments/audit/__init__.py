"""Each layer's defaults on links drawn at random: beside Sionna's block, and its ``err_var``."""

import sionna_diffusion  # noqa: F401 (before Keras, whose backend it chooses)
