"""Whether `torch.compile`, or a layout with the batch axis last, would pay for the solvers' tiny matrices."""

import time
import warnings

import torch
from timing import draw, fastest, shown

from torchsec.problems.multiuser.ofdma_search import _Amplitudes
from torchsec.problems.wiretap.link import logdet_slope


def layouts(size: int, count: int = 4096) -> None:
    first = torch.randn(count, size, size, dtype=torch.complex128)
    last = first.permute(1, 2, 0).contiguous()

    def product() -> torch.Tensor:
        total = last[:, :1] * last[0]
        for k in range(1, size):
            total.addcmul_(last[:, k : k + 1], last[k])
        return total

    ratio = fastest(lambda: first @ first, most=50)[0] / fastest(product, most=50)[0]
    print(f"{size}×{size} complex product with the batch axis last: {ratio:.1f} times as fast")


def compiled(name: str, function, *arguments) -> None:
    fast, began = torch.compile(function), time.perf_counter()
    try:
        fast(*arguments)
    except Exception as error:  # it needs a C++ compiler, and its failure is a finding
        return print(f"{name}: torch.compile failed: {error!s:.100}")
    setup, ratio = (
        time.perf_counter() - began,
        fastest(lambda: function(*arguments), most=50)[0] / fastest(lambda: fast(*arguments), most=50)[0],
    )
    print(f"{name}, compiled: {ratio:.1f} times as fast, after {shown(setup)} of compiling")


if __name__ == "__main__":
    for size in (2, 4, 8):
        layouts(size)
    warnings.simplefilter("ignore")
    wiretap, network, gains = (
        draw("wiretap", 1024),
        draw("jamming", 256).network(),
        draw("ofdma-jamming", 1024).gains(),
    )
    compiled("the slope of a complex log-determinant", logdet_slope, wiretap.h_eve, wiretap.h_bob @ wiretap.h_bob.mH)
    compiled("the relays' complex rates", network.ratios.values, torch.randn(256, 32, 1, 10, dtype=torch.complex128))
    ones = torch.ones(1024, dtype=torch.float64)
    compiled(
        "the real OFDMA loss and gradient",
        _Amplitudes(gains, ones, ones).expand,
        torch.rand(1024, 66, dtype=torch.float64),
    )
