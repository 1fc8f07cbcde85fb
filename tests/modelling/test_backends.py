"""The torch path against the kernel, and problems that are on another device."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

import statements
import torchsec as ts
from cases import build
from helpers import close
from torchsec.core.tree import leaves
from torchsec.kernels import batch

CONFIGS = ["ofdma-jamming", "cognitive-mimo", "secure-downlink", "ris-downlink", "secure-sensing", "movable-antennas"]
OTHER = torch.device("meta")


@pytest.mark.parametrize("source", [*CONFIGS, *statements.ALL], ids=lambda x: getattr(x, "__name__", x))
@pytest.mark.sampled(8)
def test_the_torch_path_comes_within_half_a_percent_of_the_kernel(source):
    problem = ts.configs.load(source).scenario().sample(12, seed=0) if isinstance(source, str) else source.draw(12)
    kernel, in_torch = (ts.solve(problem, backend=x) for x in ("kernel", "torch"))
    assert (in_torch.status <= ts.Status.STALLED).all()
    assert (in_torch.value.mean() / kernel.value.mean()) ** (-1 if problem.minimise else 1) > 0.995


class Elsewhere(torch.Tensor):
    """Its numbers are on the CPU, but it names another device."""

    device, is_cpu = OTHER, False


class OtherDevice(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        target = options.get("device")
        if function is torch.Tensor.to and len(arguments) > 1 and isinstance(arguments[1], str | torch.device):
            target, arguments = arguments[1], (arguments[0], "cpu", *arguments[2:])
        elif target is not None:
            options["device"] = "cpu"
        result = function(*arguments, **options)
        if target is None or not isinstance(result, torch.Tensor):
            return result
        with torch._C.DisableTorchFunctionSubclass():
            return result.as_subclass(Elsewhere if torch.device(target) == OTHER else torch.Tensor)


@pytest.mark.parametrize("case", ["wiretap-total", "ofdma", "sensing"])
@pytest.mark.parametrize(
    "device", [OTHER, pytest.param("cuda", marks=pytest.mark.skipif("not torch.cuda.is_available()"))]
)
def test_the_kernel_serves_a_problem_on_another_device(case, device, monkeypatch):
    monkeypatch.setenv("TORCHSEC_MAX_MEMORY", str(2**32))
    problem, gains, runs = (
        build(case)[:2],
        [torch.ones((), dtype=torch.float64, requires_grad=True) for _ in range(2)],
        [],
    )
    expected = ts.solve(problem.replace(noise=problem.noise * gains[0]))
    monkeypatch.setattr(batch, "run", lambda *given, run=batch.run: runs.append(1) or run(*given))
    with OtherDevice() if device is OTHER else torch.enable_grad():
        result = ts.solve(problem.replace(noise=problem.noise * gains[1]).to(device))
    assert runs and all(x.device.type == torch.device(device).type for x in leaves((result.value, result.solution)))
    assert result.value.tolist() == expected.value.tolist()
    close(
        *(
            torch.tensor(torch.autograd.grad(x.value.sum(), y)[0].item())
            for x, y in zip((expected, result), gains, strict=True)
        ),
        1e-9,
    )
