import pytest

from sionna_diffusion.core._backend import backend
from sionna_diffusion.experiments import _bench_cddm, _bench_near_field, _bench_passband
from sionna_diffusion.experiments import _bench_symbols as symbols
from tests.helpers import ON_TORCH

WORKLOADS = {
    "demapper": symbols.demapper_workload,
    "receiver": symbols.receiver_workload,
    "shaping": symbols.shaping_workload,
    "near-field": _bench_near_field.workload,
    "passband": _bench_passband.workload,
    "cddm": lambda: _bench_cddm.latents_and_workload()[1],
}


@pytest.mark.skipif(not ON_TORCH, reason="PyTorch does the counting.")
@pytest.mark.parametrize("make", WORKLOADS.values(), ids=WORKLOADS)
def test_a_workload_has_the_operations_that_it_states(make):
    from torch.utils.flop_counter import FlopCounterMode

    work = make()
    with backend.no_gradients(), FlopCounterMode(display=False) as counter:
        work.function(*work.inputs)
    assert counter.get_total_flops() == pytest.approx(work.num_units * work.flops, rel=0.01)
