"""The 5G uplink: the joint receiver and the detector, beside Sionna's and NVIDIA's receivers."""

import sionna_diffusion  # noqa: F401 (before Keras, whose backend it chooses)
