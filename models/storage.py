"""Weights files: safetensors, with the architecture described in the metadata. Loading runs no code from the file."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from torchsec.core.errors import InputError
from torchsec.core.files import atomic_writer
from torchsec.models.base import Model
from torchsec.models.building import build, describe
from torchsec.models.coverage import Coverage

# Version 1 lacks the coverage's `given`, `ranges` and `others`, and `complex`.
FORMAT_VERSION = 2

_WEIGHTS = Path(__file__).parent / "weights"
SHIPPED = {
    "mimo-wiretap": _WEIGHTS / "wiretap.safetensors",
    "wiretap-min-power": _WEIGHTS / "wiretap.safetensors",
    "af-relay": _WEIGHTS / "af-relay.safetensors",
    "cooperative-jamming": _WEIGHTS / "jamming.safetensors",
    "multicast-relay": _WEIGHTS / "multicast.safetensors",
    "secure-multicast": _WEIGHTS / "secure-multicast.safetensors",
    "ofdma-jamming": _WEIGHTS / "ofdma-jamming.safetensors",
    "ris-wiretap": _WEIGHTS / "ris-wiretap.safetensors",
    "artificial-noise-wiretap": _WEIGHTS / "artificial-noise.safetensors",
    "secure-downlink": _WEIGHTS / "secure-downlink.safetensors",
    "imperfect-artificial-noise-wiretap": _WEIGHTS / "imperfect-csi.safetensors",
    "df-relay": _WEIGHTS / "df-relay.safetensors",
    "broadcast": _WEIGHTS / "broadcast.safetensors",
    "ris-downlink": _WEIGHTS / "ris-downlink.safetensors",
    "secure-sensing": _WEIGHTS / "secure-sensing.safetensors",
    "secrecy-efficiency": _WEIGHTS / "secrecy-efficiency.safetensors",
    "ofdm-wiretap": _WEIGHTS / "ofdm-wiretap.safetensors",
    "star-ris-downlink": _WEIGHTS / "star-ris.safetensors",
    "hybrid-downlink": _WEIGHTS / "hybrid-downlink.safetensors",
    "active-ris-downlink": _WEIGHTS / "active-ris.safetensors",
    "pilots-ris-downlink": _WEIGHTS / "ris-pilots.safetensors",
}
# These take the place of those above where the problem has eavesdroppers.
_AGAINST_EAVESDROPPERS = {SHIPPED["pilots-ris-downlink"]: _WEIGHTS / "secure-pilots.safetensors"}
_UNROLLED: tuple[str, ...] = (
    "mimo-wiretap",
    "af-relay",
    "df-relay",
    "cooperative-jamming",
    "multicast-relay",
    "broadcast",
)
_UNROLLED += ("secure-multicast", "ofdma-jamming", "ris-downlink", "secure-sensing")
UNROLLED = {name: _WEIGHTS / f"unrolled-{SHIPPED[name].name}" for name in _UNROLLED}
# By the solver's name, the file for each problem.
BY_SOLVER = {"learned": SHIPPED, "unrolled": UNROLLED}


def shipped_file(solver: str, name: str, problem: Any) -> Path | None:
    """For the problem of this name. `problem` may be an instance of it."""
    file = BY_SOLVER.get(solver, {}).get(name)
    return _AGAINST_EAVESDROPPERS.get(file, file) if file and "K" in getattr(problem, "sizes", ()) else file


def save(model: Model, path: str | os.PathLike[str], *, notes: dict[str, Any] | None = None) -> None:
    """Write a model atomically. `notes` is anything in JSON that should stay with it."""
    description = {
        "version": FORMAT_VERSION,
        **describe(model),
        "coverage": model.coverage and dataclasses.asdict(model.coverage),
        "notes": model.notes if notes is None else notes,
    }
    # Safetensors refuses tensors that share memory, as tied weights do.
    tensors = {
        name: x.detach().cpu().clone(memory_format=torch.contiguous_format) for name, x in model.state_dict().items()
    }
    # Safetensors has no complex type in double precision.
    description["complex"] = [name for name, tensor in tensors.items() if tensor.is_complex()]
    tensors = {name: torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for name, x in tensors.items()}
    with atomic_writer(path) as stream:
        stream.write(safetensors.torch.save(tensors, {"torchsec": json.dumps(description)}))


def load(path: str | os.PathLike[str], **options: Any) -> Model:
    """Read a model onto the CPU. `options` are those of any `Solver`. A class of your own must be imported first."""
    # Building a model draws random weights, which must not disturb the caller's random numbers.
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        description, tensors = _read(Path(path))
        try:
            if _largest(description.get("init_args")) > 256:
                # On the meta device, a description that asks for a huge model is refused before it takes memory.
                with torch.device("meta"):
                    build(description, "class_path").load_state_dict(tensors, assign=True)
            model = build(description, "class_path", **options)
            model.load_state_dict(tensors)
            model.notes = dict(description.get("notes") or {})
            model.coverage = Coverage(**description["coverage"]) if description.get("coverage") else None
        except (ValueError, KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"weights {path}: cannot build the model: {' '.join(str(error).split()):.300}") from None
    return model.eval()


def _largest(arguments: Any) -> float:
    if isinstance(arguments, dict):
        return max(map(_largest, arguments.values()), default=0)
    return arguments if isinstance(arguments, int | float) else 0


def _read(path: Path) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    if not path.is_file():
        raise InputError(f"weights {path}: no such file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            names = file.keys()
            description = json.loads((file.metadata() or {}).get("torchsec", "null"))
            tensors = {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, OSError, ValueError) as error:
        raise InputError(f"weights {path}: damaged, or not a safetensors file ({error})") from None
    if not isinstance(description, dict):
        raise InputError(f"weights {path}: not written by torchsec")
    if description.get("version") not in (1, FORMAT_VERSION):
        raise InputError(
            f"weights {path}: has format version {description.get('version')}; upgrade torchsec to read it"
        )
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"weights {path}: holds NaN or infinite weights")
    try:
        return description, tensors | {x: torch.view_as_complex(tensors[x]) for x in description.get("complex", ())}
    except (KeyError, TypeError, RuntimeError):
        raise InputError(f"weights {path}: its complex weights are damaged") from None
