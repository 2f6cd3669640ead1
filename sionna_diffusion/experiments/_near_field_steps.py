"""The refiner as published: conditioned on SOMP's estimate alone, and sampled in many steps."""

import pandas as pd

from sionna_diffusion.experiments import _near_field_setup as setup
from sionna_diffusion.experiments._report import Report, panels, share_legend
from sionna_diffusion.nearfield import DiffusionRefiner

_MEAN = "posterior mean, one call"


def run(full: bool) -> Report:
    """The near-field refiner with the published conditioning: NMSE against sampling steps."""
    somp, draw = setup.first_stage(), setup.generator(setup.channel_model())
    # Small, since the full chain calls it a thousand times for each channel.
    network = DiffusionRefiner(somp).get_config()["network"] | {
        "strides": (4, 1),
        "multipliers": (1, 2),
    }
    refiner = DiffusionRefiner(somp, conditioning="estimate", num_delays=8, network=network)
    refiner.fit_channels(
        draw, 5, num_examples=512 if full else 128, num_steps=3000 if full else 400
    )
    lengths = (3, 10, 100, 1000) if full else (3, 10, 30)
    chains = [("ddim", steps) for steps in lengths[:3]] + [("ddpm", steps) for steps in lengths]
    estimators = {
        f"{name.upper()} {steps}": refiner.with_sampler(name, steps) for name, steps in chains
    }
    estimators |= {setup.SOMP: somp, _MEAN: refiner}
    table = setup.nmse_table(setup.comparison(estimators, draw), {"snr_db": 5}, 200 if full else 8)
    parts = table["curve"].str.extract(r"(DD..) (\d+)")
    sampled = table.assign(curve=parts[0], num_steps=parts[1].astype(float)).dropna(subset="curve")
    flat = [table[parts[0].isna()].assign(num_steps=steps) for steps in (3, lengths[-1])]
    figure, axes = panels(1, 1, (6.0, 3.8))
    setup.plot_nmse(pd.concat([sampled, *flat]), "num_steps", axes[0, 0]).set(
        xscale="log", xlabel="Sampling steps", title="Given SOMP's estimate alone; 32 pilots, 5 dB"
    )
    axes[0, 0].set_xticks(lengths, map(str, lengths))
    axes[0, 0].minorticks_off()
    share_legend(figure)
    return Report(
        setup.nmse_summary(table), {"near_field_steps": table}, {"near_field_steps": figure}
    )
