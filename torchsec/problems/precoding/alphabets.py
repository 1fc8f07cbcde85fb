"""A precoding problem with a finite alphabet, as its kernel takes it."""

from functools import lru_cache
from typing import Any

import numpy as np

from torchsec.information import tables
from torchsec.information.alphabet import alphabet
from torchsec.information.nodes import COARSE, MIDDLE
from torchsec.kernels.batch import WIDTH, field_rows, optional_rows, stacked_rows
from torchsec.kernels.method import Part
from torchsec.kernels.plan import Round, make_plan, thinning
from torchsec.problems.precoding.base import Precoding
from torchsec.problems.precoding.multiuser import Interference, WeightedSumRate
from torchsec.problems.precoding.secure import SecurePrecoding
from torchsec.problems.precoding.single_user import PrecodedWiretap
from torchsec.problems.precoding.terms import PAIRWISE, secrecy_terms, sum_rate_terms

# With more pairs of symbols than this, only the best few starts get the quadrature.
_MANY_PAIRS = 1024


def _padded(array: np.ndarray, length: int, axis: int) -> np.ndarray:
    missing = length - array.shape[axis]
    return np.pad(array, [(0, missing * (k == axis)) for k in range(array.ndim)]) if missing else array


def _receive_gains(problem: SecurePrecoding) -> np.ndarray:
    """The eigenvalues of each listener's receive correlation, padded with zeros."""
    sizes, bob, eve = problem.sizes, problem.rx_corr_bob, problem.rx_corr_eve
    count = 1 if bob is None and eve is None else problem.batch_shape.numel()
    gains = np.zeros((count, sizes["I"] + sizes["J"], max(sizes["Nb"], sizes["Ne"])))
    for own, given in ((gains[:, : sizes["I"], : sizes["Nb"]], bob), (gains[:, sizes["I"] :, : sizes["Ne"]], eve)):
        own[:] = 1.0 if given is None else np.linalg.eigvalsh(field_rows(given, 3, complex)).clip(0)
    return gains


@lru_cache(maxsize=32)
def _rounds(starts: int, steps: int, pairs: int) -> list[Round]:
    """`pairs` is zero where the pairwise formula is the value itself."""
    if not pairs:
        first = steps // 2 if starts > 4 * WIDTH else steps
        return [Round(starts, starts, first, PAIRWISE), *thinning(starts, steps, PAIRWISE)[1:]]
    few = 4 if pairs > _MANY_PAIRS else 2 * WIDTH
    rough, fine = min(starts, few), min(starts, few // 4)
    return [
        Round(starts, starts, steps, PAIRWISE),
        Round(rough, rough, steps, COARSE),
        Round(fine, fine, steps, MIDDLE),
    ]


def alphabet_bytes(problem: Precoding) -> int:
    size = alphabet(problem.symbols, problem.message_count * problem.stream_count).size
    return 64 * size * (size + 1024) + 2**16 * max(problem.sizes.values()) * problem.message_count


def alphabet_input(method: Any, problem: Any, tolerances: tuple[float, float]) -> tuple[Any, tuple[Part, ...], int]:
    from torchsec.problems.precoding.kernel import Alphabets

    sizes, messages, streams, antennas = problem.sizes, problem.message_count, problem.stream_count, problem.sizes["Nt"]
    forms, levels, outputs = np.empty((1, 0, antennas, antennas), complex), np.empty((1, 0)), (1, 1)
    if isinstance(problem, SecurePrecoding):
        links = stacked_rows([field_rows(getattr(problem, x), 3, complex) for x in ("corr_bob", "corr_eve")], 1)
        links = links[:, :, None]
        gains = _receive_gains(problem)
        terms, signs = secrecy_terms(sizes["I"], sizes["J"], messages)
        if problem.corr_primary is not None:
            forms, levels = field_rows(problem.corr_primary, 3, complex), optional_rows(problem.interference, 1)
    elif isinstance(problem, PrecodedWiretap):
        outputs, (terms, signs) = (sizes["Nb"], sizes["Ne"]), secrecy_terms(1, 1, 1)
        both = [
            _padded(field_rows(h, 2, complex), max(outputs), 1)[:, None, None] for h in (problem.h_bob, problem.h_eve)
        ]
        links, gains = stacked_rows(both, 1), np.empty((1, 2, 0))
    else:
        outputs, (terms, signs), gains = (sizes["Nr"],) * 2, sum_rate_terms(messages), np.empty((1, messages, 0))
        links = field_rows(problem.h, len(problem.fields["h"].axes), complex)
        links = links.reshape(len(links), messages, -1, sizes["Nr"], antennas)
        if isinstance(problem, WeightedSumRate):
            signs = signs * field_rows(problem.weights, 1).repeat(signs.shape[1] // messages, 1)
    rules: Any = tuple(map(tables.rules, outputs))
    symbols: Any = tuple(tables.symbols(problem.symbols, max(count, 1) * streams) for count in (messages, messages - 1))
    pairs = 0 if gains.shape[2] else symbols[0].vectors.shape[1] * symbols[0].leaders.shape[1]
    size = 2 * messages * streams * antennas
    if 0 < pairs <= _MANY_PAIRS:
        # Near saturation the curvature is as small as the gradient, so a small alphabet can lose a visible share.
        tolerances = tolerances[0] / 20, tolerances[1]
    # With several secret messages the best optimum is rare, and the pairwise formula makes starts cheap.
    starts = method.starts or problem.default_starts() * (2 if messages > 1 and not pairs else 1)
    rounds = _rounds(starts, 12 + size // 2, pairs)
    plan = make_plan(rounds, method.seed, size + messages * (streams + 1), tolerances, method.max_steps)
    power = optional_rows(problem.power, isinstance(problem, Interference))
    budgets = field_rows(problem.noise, 0), power, forms, levels
    given = Alphabets(links, gains, *budgets, signs, terms, messages, streams, symbols, rules, plan)
    return given, ((complex, size // 2),), terms.groups * terms.members + power.shape[1] + levels.shape[1]
