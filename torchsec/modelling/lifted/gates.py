"""Selections that switch amplitudes off, as in (h·s)·w. Leaving a coordinate out then says all that a zero does."""

from collections.abc import Sequence

import numpy as np

from torchsec.kernels import primitives
from torchsec.kernels.tape import ONE
from torchsec.modelling.analysis import joined
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.lifted.parsing import Parser
from torchsec.modelling.terms import AffineMap, Writer


def gated_coordinates(
    parser: Parser,
    writer: Writer,
    lifted: Sequence[str],
    gates: Sequence[str],
    point: np.ndarray,
    pairs: Sequence[tuple[int, int]],
) -> np.ndarray:
    """For each coordinate, the entry of the selections that multiplies it, or −1.

    It proves that setting a coordinate to zero, where its entry is zero, can make nothing worse.
    """
    analysis, found = parser.analysis, np.full(len(point), -1)
    switches = joined([analysis.inputs[VARIABLE + x] for x in gates])
    first, last = analysis.label_ranges(switches, np.arange(len(switches)))
    in_gates, in_lifted = (analysis.degrees({VARIABLE + x: 1 for x in names}) for names in (gates, lifted))
    products = [x for x in analysis.steps if x.primitive in (primitives.MULTIPLY, primitives.SQUARE)]
    factors = np.concatenate([x.arguments[:, [0, -1]] for x in products])
    outputs, both = joined([x.outputs for x in products]), np.r_[factors, factors[:, ::-1]]
    is_switch = (in_gates.polynomial != 0) & (in_lifted.polynomial == 0)
    switched = both[is_switch[both[:, 0]] & parser.is_amplitude[both[:, 1]]]
    amplitudes = np.unique([*switched[:, 1], *(x for pair in pairs for x in pair)]).astype(int)
    pattern = AffineMap(analysis, writer, point, amplitudes)
    supports = np.zeros((len(amplitudes), len(point) + 1), bool)
    supports[pattern.rows, pattern.columns] = True
    support_of = dict(zip(amplitudes.tolist(), supports[:, :-1], strict=True))
    for switch, amplitude in switched.tolist():
        is_plain = first[switch] == last[switch] and in_gates.polynomial[switch] == in_gates.homogeneous[switch] == 1
        is_plain &= in_gates.polynomial[amplitude] == 0 and in_lifted.homogeneous[amplitude] == 1
        if not is_plain or not np.isin(found[support_of[amplitude]], (-1, first[switch])).all():
            raise parser.refusal(amplitude, "does more with a selection than switch entries off")
        found[support_of[amplitude]] = first[switch]
    helpful = {tuple(x) for x in np.sort(factors[parser.helps[outputs]]).tolist()}
    for a, b in pairs:
        for slot in {a, b} - {ONE}:
            own = np.unique(found[support_of[slot]])
            is_switched = in_gates.homogeneous[slot] == 1 and in_gates.polynomial[slot] == 1
            is_cost = a == b and len(own) == 1 and (a, b) not in helpful and in_lifted.homogeneous[slot] == 1
            if not (is_switched or (in_gates.polynomial[slot] == 0 and (is_cost or (own == -1).all()))):
                raise parser.refusal(slot, "counts entries whether they are selected or not")
    return found
