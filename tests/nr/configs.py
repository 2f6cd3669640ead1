"""Configs for the tests of the transmitter, the waveform and recordings."""

from sionna.phy.nr import PUSCHConfig


def changed(**values):
    """Sionna's default, with such changes as ``dmrs__length=2``."""
    user = PUSCHConfig()
    for path, value in values.items():
        *owner, name = path.split("__")
        setattr(getattr(user, *owner) if owner else user, name, value)
    return user


def config(blocks=4, mcs=14, table=1, layers=1, spacing=30, **values):
    return changed(
        **{
            "carrier__n_size_grid": blocks,
            "carrier__subcarrier_spacing": spacing,
            "tb__mcs_table": table,
            "tb__mcs_index": mcs,
            "num_layers": layers,
            "num_antenna_ports": layers,
            "dmrs__additional_position": 1,
        }
        | values
    )
