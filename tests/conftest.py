import gc
import os

import torch
from hypothesis import HealthCheck, settings

import torchsec as ts
from cases import build

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# The tests' batches are tiny, so a second thread only spins.
torch.set_num_threads(1)
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")


# Models draw their first weights from the global generator, both in tests and in their parameter lists.
def pytest_collectstart():
    torch.manual_seed(0)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the `slow` tests, and every case of the `sampled` ones")


def pytest_collection_modifyitems(config, items):
    """Each sampled test starts at another case, so that tests over one list of cases cover it between them."""
    if config.getoption("--all") or config.getoption("keyword") or any("::" in x for x in config.args):
        return
    sampled, left_out = {}, {item for item in items if item.get_closest_marker("slow")}
    for item in (item for item in items if item.get_closest_marker("sampled")):
        sampled.setdefault(item.function, []).append(item)
    for place, cases in enumerate(sampled.values()):
        step = min(cases[0].get_closest_marker("sampled").args[0], len(cases))
        left_out |= set(cases) - set(cases[place % step :: step])
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


# Two halves that take about as long to compile.
KERNEL_CASES = ("downlink", "ris", "ofdma", "af", "secure-multicast", "wiretap-total")


def pytest_collection_finish(session):
    if os.environ.get("PYTEST_XDIST_WORKER_COUNT") == "2" and len(session.items) > 1000:
        # Otherwise both workers would often compile the same kernel at the same time.
        for case in KERNEL_CASES[:2] if os.environ["PYTEST_XDIST_WORKER"] == "gw0" else KERNEL_CASES[2:]:
            ts.solve(build(case)[0])
    # The collector would otherwise walk all that the imports and the parameter lists have made, again and again.
    gc.collect()
    gc.freeze()


def pytest_runtest_setup():
    torch.manual_seed(0)


def pytest_runtest_teardown():
    was_enabled = torch.is_grad_enabled()
    torch.set_grad_enabled(True)
    assert was_enabled and not torch.is_inference_mode_enabled(), "this test left autograd switched off"
