from sionna_diffusion.experiments.common import main

from .studies import EXPERIMENTS

if __name__ == "__main__":
    raise SystemExit(main(EXPERIMENTS, __package__))
