"""YAML, with limits on how deep it nests and on how far its aliases expand it."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import yaml

from torchsec.core.errors import InputError

MOST_DEPTH = 32
# Beyond the entries that are written out.
MOST_REPEATED = 1_000_000


def _parts_of_value(value: Any) -> Iterable[Any]:
    return value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()


def _parts_of_node(node: yaml.Node) -> Iterable[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        return [part for pair in node.value for part in pair]
    return node.value if isinstance(node, yaml.SequenceNode) else ()


def _too_deep(label: str) -> InputError:
    return InputError(f"{label}: is nested more than {MOST_DEPTH} levels deep, or holds itself through an alias")


def check_extent(label: str, settings: Any, parts_of: Callable[[Any], Iterable[Any]] = _parts_of_value) -> None:
    """Each shared part is measured once, so the time follows the written size."""
    measured: dict[int, tuple[int, int]] = {}
    written = 1

    def size_and_height(value: Any, depth: int) -> tuple[int, int]:
        nonlocal written
        if depth + measured.get(id(value), (0, 0))[1] > MOST_DEPTH:
            raise _too_deep(label)
        if id(value) not in measured:
            if not (parts := [size_and_height(part, depth + 1) for part in parts_of(value)]):
                return 1, 0
            written += len(parts)
            measured[id(value)] = 1 + sum(size for size, _ in parts), 1 + max(height for _, height in parts)
        return measured[id(value)]

    if (size := size_and_height(settings, 0)[0]) > written + MOST_REPEATED:
        raise InputError(
            f"{label}: its aliases expand it to {size:,} entries, and may add at most {MOST_REPEATED:,}; "
            "put large arrays in files"
        )


class _Loader(yaml.SafeLoader):
    """Refuses a key that stands twice, of which YAML would silently keep the last."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        counts = Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
        if twice := next((key for key, count in counts.items() if count > 1), None):
            raise yaml.YAMLError(f"the key {twice!r} stands twice in the mapping from line {node.start_mark.line + 1}")
        return super().construct_mapping(node, deep)


def parse(label: str, text: str) -> Any:
    try:
        loader = _Loader(text)
        # Merge keys expand while the values are built, so the nodes are measured before that.
        check_extent(label, node := loader.get_single_node(), _parts_of_node)
        return None if node is None else loader.construct_document(node)
    except RecursionError:
        raise _too_deep(label) from None
    except yaml.YAMLError as error:
        raise InputError(f"{label}: is not valid YAML: {' '.join(str(error).split()):.300}") from None
