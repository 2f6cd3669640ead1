"""A handset's link budget: what shaping, SC-FDMA, clipping and the joint receiver gain together."""

import sionna_diffusion  # noqa: F401 (before Keras, whose backend it chooses)
