"""What ``sionna-diffusion run`` and ``demo`` can run: the experiments of every folder."""

from sionna_diffusion.experiments.audit import studies as audit
from sionna_diffusion.experiments.budget import studies as budget
from sionna_diffusion.experiments.cddm import studies as cddm
from sionna_diffusion.experiments.estimation import studies as estimation
from sionna_diffusion.experiments.near_field import studies as near_field
from sionna_diffusion.experiments.papr import studies as papr
from sionna_diffusion.experiments.real_links import studies as real_links
from sionna_diffusion.experiments.receiver import studies as receiver
from sionna_diffusion.experiments.shaping import studies as shaping
from sionna_diffusion.experiments.uplink import studies as uplink

_FOLDERS = uplink, budget, real_links, estimation, receiver, shaping, near_field, papr, cddm, audit

EXPERIMENTS = {name: run for folder in _FOLDERS for name, run in folder.EXPERIMENTS.items()}
