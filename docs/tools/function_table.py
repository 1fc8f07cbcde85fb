"""Writes the manual's table of the functions that the kernel has, from the table of operations.

The tests fail while it is not up to date.
"""

import re
from pathlib import Path

import torch

from torchsec.modelling import operations
from torchsec.modelling.operations import OPERATIONS, Operation

PAGE = Path(__file__).parents[1] / "functions.md"
_TABLE = re.compile(r"(<!-- functions -->\n\n)(?:\|.*\n)+")
# Torch runs these functions through an operation of another name.
_USUAL_NAMES = {"linalg_eigh": "linalg_eigvalsh", "linalg_svd": "linalg_svdvals"}
_USUAL_NAMES |= {"diagonal_copy": "diagonal", "constant_pad_nd": "pad", "split_with_sizes": "split"}
_KINDS = ("Indexing and shapes", "Sums and products", "Matrices", "Extrema and order", "Other functions")


def _public_name(name: str) -> str | None:
    name = _USUAL_NAMES.get(name, name).removesuffix("_ex")
    if name.startswith("linalg_"):
        return name.replace("_", ".", 1)
    return name if any(hasattr(x, name) for x in (torch, torch.Tensor, torch.nn.functional)) else None


def _kind(name: str, operation: Operation) -> str:
    is_arithmetic = operation.is_linear or operation.summands or operation.multiplies or operation.needs_one_type
    is_arithmetic = is_arithmetic or re.fullmatch(r"add.*|cumsum|mean|prod|trace", name)
    is_kinked = operation.sorts or re.fullmatch(r"[af]?(max|min)(imum)?|clamp.*|relu|hardtanh", name)
    traits = (operation.moves, is_arithmetic and "linalg" not in name, "linalg" in name, is_kinked, True)
    return next(kind for kind, applies in zip(_KINDS, traits, strict=True) if applies)


def updated(page: str) -> str:
    names: dict[str, set[str]] = {kind: set() for kind in _KINDS}
    for name, x in OPERATIONS.items():
        is_on_tape = (x.lower or x.rewrite or x.moves or x.needs_one_type) and not (x.compares or x.detaches)
        if is_on_tape and not callable(vars(operations).get(name)) and (public := _public_name(name)):
            names[_kind(public, x)].add(f"`{public}`")
    rows = "".join(f"| {kind} | {', '.join(sorted(own))} |\n" for kind, own in names.items())
    return _TABLE.sub(lambda match: f"{match[1]}| kind | torch's names |\n| --- | --- |\n{rows}", page)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text("utf-8")), "utf-8")
