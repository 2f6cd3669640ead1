"""Real links: measured amplifiers and recorded signals."""

import sionna_diffusion  # noqa: F401 (before Keras, whose backend it chooses)
