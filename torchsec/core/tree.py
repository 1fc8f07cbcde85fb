"""Batch operations on nested tuples of tensors that share a leading batch axis. Other leaves pass through."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsec.core.first_order import first_order_only

T = TypeVar("T")


def tree_map(function: Callable[..., Tensor], tree: T, *others: Any) -> T:
    if isinstance(tree, Tensor):
        return function(tree, *others)  # type: ignore[return-value]
    if not isinstance(tree, tuple):
        return tree
    if others:
        mapped = [tree_map(function, *branches) for branches in zip(tree, *others, strict=True)]
    else:
        mapped = [function(branch) if type(branch) is Tensor else tree_map(function, branch) for branch in tree]
    return type(tree)(*mapped) if hasattr(tree, "_fields") else tuple(mapped)  # type: ignore[return-value]


def leaves(tree: Any) -> list[Tensor]:
    if isinstance(tree, tuple):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [tree] if isinstance(tree, Tensor) else []


def with_leaves(tree: T, new: Sequence[Tensor]) -> T:
    remaining = iter(new)
    return tree_map(lambda _: next(remaining), tree)


def with_types_of(model: T, tree: Any) -> T:
    """The tree's numbers, as real or complex as the model's are."""
    return tree_map(lambda like, x: (x if like.is_complex() else x.real).to(like.dtype), model, tree)


def moved(tree: T, device: torch.device) -> T:
    return tree_map(lambda x: x.to(device), tree)


def detach(tree: T) -> T:
    return tree_map(Tensor.detach, tree)


def with_gradient_of(value: Tensor, lender: Tensor) -> Tensor:
    """Exactly `value`, which backward stands in for `lender`."""
    lender = first_order_only(lender)
    return value.detach() + (lender - lender.detach()).where(lender.isfinite(), 0.0)


def flattened(tree: T, batch_shape: torch.Size) -> T:
    """With one batch axis in place of these."""
    return tree_map(lambda x: x.reshape(batch_shape.numel(), *x.shape[len(batch_shape) :]), tree)


def unflattened(tree: T, batch_shape: torch.Size) -> T:
    return tree_map(lambda x: x.reshape(batch_shape + x.shape[1:]), tree)


def take(tree: T, rows: Tensor) -> T:
    return tree_map(lambda leaf: leaf.index_select(0, rows), tree)


def put(tree: T, rows: Tensor, part: T) -> T:
    return tree_map(lambda leaf, new: leaf.index_copy(0, rows, new), tree, part)


def concatenate(trees: Sequence[T]) -> T:
    return trees[0] if len(trees) == 1 else tree_map(lambda *parts: torch.cat(parts), *trees)


def spread(per_instance: Tensor, like: Tensor) -> Tensor:
    """Append axes, so that one number an instance broadcasts against `like`."""
    if per_instance.ndim >= like.ndim:
        return per_instance
    return per_instance.reshape(per_instance.shape + (1,) * (like.ndim - per_instance.ndim))


def select(mask: Tensor, chosen: T, otherwise: T) -> T:
    return tree_map(lambda a, b: torch.where(spread(mask, a), a, b), chosen, otherwise)


def rows_of(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


@torch.no_grad()
def all_finite(tree: Any) -> Tensor:
    """For each instance, whether all its entries are finite."""
    sums = [leaf.sum(list(range(1, leaf.ndim))) if leaf.ndim > 1 else leaf for leaf in leaves(tree)]
    return (torch.stack(sums) * 0 == 0).all(0)


def needs_gradient(tree: Any) -> bool:
    return torch.is_grad_enabled() and any(leaf.requires_grad for leaf in leaves(tree))


def by_group(labels: Tensor, function: Callable[[int, Any], T], tree: Any) -> T:
    """Run `function(label, part)` on the instances of each label, and return the answers in the batch's order."""
    distinct = labels.unique().tolist()
    if len(distinct) == 1:
        return function(int(distinct[0]), tree)
    groups = [rows_of(labels == label) for label in distinct]
    answers = [function(int(label), take(tree, rows)) for label, rows in zip(distinct, groups, strict=True)]
    return take(concatenate(answers), torch.cat(groups).argsort())


def repeat(tree: T, times: int) -> T:
    """Each instance several times in a row, for running several starts as one batch."""
    return tree if times == 1 else tree_map(lambda leaf: leaf.repeat_interleave(times, 0), tree)


def best_rows(losses: Tensor, keep: int = 1) -> Tensor:
    """The rows of a repeated batch with the `keep` least of each instance's losses [B, S]. NaN counts as worst."""
    order = losses.nan_to_num(torch.inf, torch.inf, -torch.inf).argsort(dim=1, stable=True)[:, :keep]
    return (order + losses.shape[1] * torch.arange(len(losses), device=losses.device)[:, None]).flatten()
