"""A batch of GQMP problems, normalised and stacked for the solvers.

The utility is Σ over groups of the least of the group's functions, each cut off at zero if `optional`. For fixed served
groups that is the least of the sums over all choices of one function a group, which is the form that solvers minimise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.function import Atom, MatrixFunction
from torchsec.algorithms.gqmp.measures import Terms
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.derivatives import value_and_gradient
from torchsec.core.errors import InputError
from torchsec.core.linalg import from_real, inner, matvec, to_real
from torchsec.core.tree import needs_gradient, spread

MOST_CHOICES = 4096


class MatrixStatement(NamedTuple):
    """Maximise the utility of `groups` subject to each of `constraints` ≥ 0. Every matrix has one batch axis."""

    groups: Sequence[Sequence[MatrixFunction]]
    optional: bool = False
    constraints: Sequence[MatrixFunction] = ()


class Block(NamedTuple):
    terms: Terms
    columns: list[list[int]]

    def pick(self, x: Tensor) -> Tensor:
        """Each term's own copy [B, T, ..., n, r'] of its columns of X [B, ..., n, r]."""
        if self.takes_all(x.shape[-1]):
            return x.unsqueeze(1).expand(-1, len(self.columns), *x.shape[1:])
        return x[..., self.columns].movedim(-2, 1)

    def takes_all(self, count: int) -> bool:
        return self.columns == [list(range(count))] * len(self.columns)

    def own_columns(self, copies: Tensor) -> Tensor:
        """The same from a copy [B, T, n, r] of X for each term."""
        if self.takes_all(copies.shape[-1]):
            return copies
        index = torch.tensor(self.columns, device=copies.device)[:, None]
        return copies.gather(3, index.expand(*copies.shape[:3], -1))


class Layout(NamedTuple):
    """X is [n, r], and only the entries at the flat positions `free` are variables, if that is not None."""

    rows: int
    columns: int
    free: list[int] | None = None

    @property
    def size(self) -> int:
        return 2 * (self.rows * self.columns if self.free is None else len(self.free))

    def matrix(self, z: Tensor) -> Tensor:
        entries = from_real(z, True)
        if self.free is not None:
            positions = torch.tensor(self.free, device=z.device)
            entries = entries.new_zeros(*z.shape[:-1], self.rows * self.columns).index_copy(-1, positions, entries)
        return entries.unflatten(-1, (self.rows, self.columns))

    def coordinates(self, x: Tensor) -> Tensor:
        entries = x.flatten(-2)
        return to_real(entries if self.free is None else entries[..., self.free])


class Model(NamedTuple):
    """The point z stands for X = scale·layout.matrix(z). The physical matrix is `transform`·X.

    The functions are weights·(the signed terms) + offsets: first the G·J of the groups, then the constraints.
    """

    blocks: tuple[Block, ...]
    weights: Tensor  # [B, G·J + C, T]
    offsets: Tensor
    limits: Tensor  # [B, K, n, n], with tr(Xᴴ·limit·X) ≤ 1
    transform: Tensor
    scale: Tensor  # [B]
    unit: Tensor  # [B], the size of the utility where that is below 1
    served: Tensor  # [B, G]
    layout: Layout
    members: int  # J
    optional: bool
    # While a feasible point is sought, the constraints take the place of the utility.
    seeking: bool = False

    @property
    def groups(self) -> int:
        return self.served.shape[1]

    @property
    def constraints(self) -> int:
        return self.offsets.shape[1] - self.groups * self.members

    @property
    def objectives(self) -> int:
        return self.constraints if self.seeking else self.members**self.groups

    def matrix(self, z: Tensor) -> Tensor:
        return self.layout.matrix(z * self.scale[:, None])

    def signed_terms(self, z: Tensor) -> Tensor:
        x = self.matrix(z)
        return torch.cat([b.terms.sign * b.terms.measure.value(b.terms, b.pick(x)) for b in self.blocks], 1)

    def functions(self, z: Tensor) -> Tensor:
        return matvec(self.weights, self.signed_terms(z)) + self.offsets

    def group_values(self, functions: Tensor) -> Tensor:
        return functions[:, : self.groups * self.members].unflatten(1, (self.groups, self.members)).amin(2)

    def utility(self, functions: Tensor) -> Tensor:
        values = self.group_values(functions)
        return (values.relu() if self.optional else values).sum(1)

    def serving_positive(self, functions: Tensor) -> "Model":
        """Where groups are optional, serve those that are positive, or the best one if none is."""
        if not self.optional:
            return self
        values = self.group_values(functions)
        return self._replace(served=((values > 0) | (values == values.amax(1, keepdim=True))).double())

    def shortfall(self, functions: Tensor) -> Tensor:
        """By how much the worst constraint is missed."""
        return torch.nn.functional.pad(-functions[:, self.groups * self.members :], (0, 1)).amax(1)

    def to_losses(self, functions: Tensor) -> Tensor:
        """Anything linear in the functions, along axis 1, turned into the same for the rows to minimise."""
        count = self.groups * self.members
        if self.seeking:
            return -functions[:, count:]
        members, constraints = functions.tensor_split([count], 1)
        members = members.unflatten(1, (self.groups, -1))
        sums, *others = (members * spread(self.served / self.unit[:, None], members)).unbind(1)
        for group in others:
            sums = (sums.unsqueeze(2) + group.unsqueeze(1)).flatten(1, 2)
        return -torch.cat([sums, constraints], 1)

    def loads(self, z: Tensor) -> Tensor:
        x = self.matrix(z)[:, None]
        return inner(x, self.limits @ x)

    def load_gradients(self, z: Tensor) -> Tensor:
        return 2 * self.scale[:, None, None] * self.layout.coordinates(self.limits @ self.matrix(z)[:, None])

    def shrink(self, z: Tensor) -> Tensor:
        """z, scaled down just enough to meet every limit."""
        return within_budget(z, torch.nn.functional.pad(self.loads(z), (0, 1)).amax(1))

    def expand_terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The signed terms [B, T] and their gradients [B, T, size], from one backward pass."""
        copies, differentiable = z[:, None].expand(-1, self.weights.shape[2], -1), needs_gradient((self, z))
        return value_and_gradient(self._terms_of_copies, copies, differentiable)

    def _terms_of_copies(self, copies: Tensor) -> Tensor:
        parts = zip(self.blocks, self.copies_by_block(copies), strict=True)
        return torch.cat([b.terms.sign * b.terms.measure.value(b.terms, x) for b, x in parts], 1)

    def copies_by_block(self, copies: Tensor) -> list[Tensor]:
        """From a point [B, T, size] for each term, the blocks' arguments."""
        parts = self.layout.matrix(copies * self.scale[:, None, None]).split([len(b.columns) for b in self.blocks], 1)
        return [block.own_columns(x) for block, x in zip(self.blocks, parts, strict=True)]

    def assemble(self, z: Tensor, terms: Tensor) -> Tensor:
        """All that the interior-point method calls functions, from the signed terms or bounds on them."""
        return torch.cat([self.to_losses(matvec(self.weights, terms) + self.offsets), self.loads(z) - 1], 1)

    def assemble_jacobian(self, z: Tensor, gradients: Tensor) -> Tensor:
        return torch.cat([self.to_losses(self.weights @ gradients), self.load_gradients(z)], 1)

    def evaluate(self, x: Tensor) -> Tensor:
        return self.assemble(x, self.signed_terms(x))

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        terms, gradients = self.expand_terms(x)
        return self.assemble(x, terms), self.assemble_jacobian(x, gradients)

    def coarse(self) -> "Model":
        blocks = (b._replace(terms=b.terms._replace(measure=b.terms.measure.coarse())) for b in self.blocks)
        return self._replace(blocks=tuple(blocks))


def stack(statement: MatrixStatement, layout: Layout, limits: Tensor, transform: Tensor) -> Model:
    """The model in X = transform⁻¹·(the physical matrix). Terms of one kind become one block."""
    members, ones = max(map(len, statement.groups)), torch.ones_like(transform[:, 0, 0].real)
    if members ** len(statement.groups) > MOST_CHOICES:
        raise InputError(
            f"objective: {len(statement.groups)} groups of {members} functions give "
            f"{members ** len(statement.groups):,} choices of the worst; the limit is {MOST_CHOICES:,}"
        )
    functions = [group[min(j, len(group) - 1)] for group in statement.groups for j in range(members)]
    functions += statement.constraints
    kinds: dict[tuple, dict[Atom, None]] = {}
    for sign, _, atom in (summand for function in functions for summand in function.summands):
        shapes = (
            atom.matrix.shape,
            len(atom.columns or range(layout.columns)),
            atom.extra is not None and atom.extra.shape,
        )
        kinds.setdefault((atom.measure, sign, shapes), {})[atom] = None
    blocks = tuple(_block(sign, list(atoms), layout, transform) for (_, sign, _), atoms in kinds.items())

    position = {key: t for t, key in enumerate((sign, atom) for (_, sign, _), atoms in kinds.items() for atom in atoms)}
    weights = ones.new_zeros(len(ones), len(functions), len(position))
    for row, function in enumerate(functions):
        for sign, weight, atom in function.summands:
            weights[:, row, position[sign, atom]] += weight
    offsets = torch.stack([function.constant * ones for function in functions], 1)
    served = ones[:, None].expand(-1, len(statement.groups))
    return Model(blocks, weights, offsets, limits, transform, ones, ones, served, layout, members, statement.optional)


def _block(sign: int, atoms: list[Atom], layout: Layout, transform: Tensor) -> Block:
    measure, matrices = atoms[0].measure, torch.stack([atom.matrix.to(transform.dtype) for atom in atoms], 1)
    matrices = (
        matrices @ transform[:, None] if measure.rooted else transform.mH[:, None] @ matrices @ transform[:, None]
    )
    extras = [atom.extra for atom in atoms if atom.extra is not None]
    columns = [list(atom.columns or range(layout.columns)) for atom in atoms]
    return Block(Terms(measure, sign, matrices, torch.stack(extras, 1) if extras else None), columns)
