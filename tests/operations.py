"""Ordinary torch, as expressions in real 3 × 3 matrices a and b, a complex one z, and a real field c."""

import math

import torch
import torch.nn.functional as F

INF, EYE = math.inf, torch.eye(3, dtype=torch.bool)
RANGE, HOLES = torch.arange(3), torch.tensor([0.2, math.nan, -0.1], dtype=torch.float64)


def positive(x):
    return 0.5 + x.abs().square()


def definite(x):
    return torch.eye(3) + x @ x.mH


def changed(x, change):
    change(y := x.clone())
    return y


def written_out(a, b):
    torch.mul(a, b, out=(y := torch.empty(3, 3, dtype=torch.float64)))
    return y


def filled(a, b):
    y = torch.zeros(3, 3)
    for k in range(3):
        y[k, k:] += a[k, k:] * b[k, 0]
    return y


def by_operators(a, b):
    y = positive(a)
    y **= 3
    y /= positive(b)
    y -= 1
    y @= b
    return y


def by_masks(a, c):
    mask = c > 0
    mask &= c < 1
    mask |= EYE
    return a * mask


# fmt: off
ARITHMETIC = [
    "a + b", "a - b", "2 - a", "torch.add(a, z, alpha=0.3)", "torch.sub(z, b, alpha=2)", "torch.rsub(a, b, alpha=3)",
    "-z", "a * z", "z * z.conj()", "z * z", "a / positive(b)", "z / (positive(b) + 1j * a)", "3 / positive(a)",
    "(z + 3).reciprocal()", "z.conj_physical()", "z.conj().imag", "torch.view_as_real(z)", "torch.complex(a, b)",
    "torch.view_as_complex(torch.stack([a, b], -1))", "torch.polar(positive(a), b)", "z.angle()", "z.sgn()",
    "torch.addcmul(c, a, b, value=2)", "torch.addcmul(c, a, a)", "torch.hypot(a, c)", "a.abs()", "z.abs()",
    "torch.where(c > 9, math.nan, a)",
    "a.square().sqrt()", "z.abs() ** 2", "z.abs() ** 3", "a.to(torch.complex128)", "(a * 1.5).double()",
]
FUNCTIONS = [
    "a.exp()", "z.exp()", "a.exp2()", "10 ** a", "2 ** z", "positive(a).log()", "(z + 5).log()", "positive(a).log2()",
    "positive(a).log10()", "positive(a).log1p()", "1e20 * (1e-20 * a).log1p()", "a.expm1()",
    "1e18 * (1e-18 * a).expm1()", "(0.01 * a).expm1()", "a.tanh()", "1e18 * (1e-18 * a).tanh()", "(400 * a).tanh()",
    "a.sigmoid()", "F.softplus(a)", "1e20 * F.softplus(a - 46)", "F.softplus(a, beta=3)", "F.softplus(30 * a)",
    "torch.logaddexp(a, b)", "positive(a).sqrt()", "(z + 5).sqrt()", "positive(a).rsqrt()", "a.sin()", "a.cos()",
    "a.tanh().tan()", "a.atan()", "(a.tanh() / 2).asin()", "(a.tanh() / 2).acos()", "torch.atan2(a, b)",
    "torch.atan2(a, c)", "a.softmax(0)", "a.logsumexp(1, keepdim=True)", "a.logsumexp((0, 1))", "a.erf()",
    "1e20 * (a.tanh() + 6).erfc()", "torch.special.ndtr(a)", "torch.xlogy(a, positive(b))",
    "torch.xlogy(EYE, positive(a) * EYE)", "(p := positive(a)).xlogy(p)", "torch.xlogy(2, positive(a))",
]
POWERS = [
    "a ** 0", "a ** 1", "a ** 3", "a ** -2", "a ** 4.0", "a.tanh() ** 17", "a.tanh() ** 20", "z ** 3",
    "(z + 5) ** 1.5", "a ** RANGE", "a ** (RANGE - 1.0)", "a ** torch.tensor(3)", "a ** c.round()", "positive(a) ** b",
    "positive(c) ** b", "positive(a) ** -1.75", "positive(a) ** 0.5", "(z + 5) ** RANGE", "(-positive(a)) ** 1j",
    "(a * EYE) ** RANGE", "RANGE ** positive(a)", "torch.vander(c[0]) * a", "a.float_power(2)",
]
KINKS = [
    "a.relu()", "a.clamp(-0.3, 0.4)", "a.clamp(max=0.2)", "a.clamp(-INF, 0.2)", "a.clamp(min=c)", "a.clamp(b, b + 1)",
    "a.clamp(0.4, -0.3)", "c.clamp(max=a)", "a.clamp_min(0)", "a.clamp_max(RANGE)", "RANGE.clamp(min=a)",
    "F.hardtanh(a)", "F.hardtanh(a, 0, 1)", "F.hardtanh(a, -1, 0.5)", "F.relu6(9 * a)", "torch.maximum(a, b)",
    "torch.minimum(c, a)", "torch.maximum(a, RANGE)", "torch.min(a, b[0])", "torch.fmax(a, b)", "torch.fmax(a, HOLES)",
    "torch.fmin(HOLES, a)", "torch.fmax(a.log(), b)", "torch.fmin(b, a.log())", "a.max()", "a.min(0).values",
    "a.max(1, keepdim=True)[0]", "a.amax()", "a.amin((0, 1))", "a.amax(-1, True)", "a[0, 0].amax(0)",
    "torch.where(a > b, a, b)", "torch.where(a < 0.1, a, 0.1)", "torch.where(a >= c, c, a)",
    "torch.where(a <= b, b, a)", "torch.where(a[0, 0] > 0, a[0, 0], torch.zeros(3))",
    "torch.where(a.log() > 0, a.log(), 0)", "a.norm()", "z.norm(dim=0)", "z.norm(1)", "a.norm(3, 1, True)",
    "a.norm(INF)", "z.norm(-INF, dim=1)", "a.norm(-2, dim=0)", "torch.linalg.norm(z, 'fro')",
    "torch.linalg.matrix_norm(z, 1)", "torch.linalg.vector_norm(z, dtype=torch.complex128)", "F.normalize(a, dim=1)",
]
RANKS = [
    "a.sort().values", "a.sort(0, True)[0][1:]", "a.flatten().sort().values[-4:].sum()", "a.msort().mean(1)",
    "a.flatten().sort().values[:7].mean()", "a.topk(2, 0).values", "a.flatten().topk(3, largest=False).values.sum()",
    "a.kthvalue(2, 0).values", "a.flatten().kthvalue(7, keepdim=True).values", "a.sort().values.amax(0)",
    "a.sort().values @ b", "a.masked_fill(EYE, INF).sort().values[:, :2]", "c.sort().values * a",
    "a.masked_fill(EYE, -INF).flatten().topk(4).values", "a.sort().values[:, [0, 2]].sum(1)",
    "torch.linalg.eigvalsh(definite(z))", "torch.linalg.eigvalsh(z + z.mH)[0]",
    "torch.linalg.eigvalsh(a + a.T, 'U').max()", "torch.linalg.eigh(z + z.mH)[0].amin()",
    "torch.linalg.eigvalsh(torch.stack([z + z.mH, definite(z)]))[:, 1:].sum(1)",
    "torch.linalg.svdvals(z)", "torch.linalg.svdvals(a[:2])[-1]", "torch.linalg.matrix_norm(z[:, :2], 2)",
    "torch.linalg.matrix_norm(z, 'nuc')", "torch.linalg.norm(a, -2)", "a.norm('nuc')",
]
INFINITIES = [
    "a.masked_fill(EYE, INF).amin(1)", "a.masked_fill(c > 5, -INF).masked_fill(EYE, -INF).amax()",
    "(a.abs() + torch.diag(torch.full((3,), INF))).amin(0)", "torch.where(EYE, INF, a).square().min()",
    "a.masked_fill(~EYE, -INF).logsumexp(1)", "a.masked_fill(EYE, -INF).softmax(1)",
    "1 / positive(a).masked_fill(EYE, INF)", "torch.minimum(a, torch.tensor([INF, 0.0, INF]))",
    "a.masked_fill(EYE, -INF).exp()",
]
REDUCTIONS = [
    "z.sum()", "a.sum((0, 1), True)", "a * c.sum(0, dtype=torch.complex128)", "a.square().sum(1, keepdim=True)",
    "z.mean(0)", "a * c.square().sum(0, dtype=torch.complex128)", "a[0, 0].square().sum(0)", "a.mean()", "a.prod()",
    "z.prod(1, True)", "a.cumsum(0)", "z.cumsum(-1)", "a[0, 0].cumsum(0)", "a.diff(dim=0)", "z.trace()",
    "a[:0].sum(0) + b", "a[:, :0].sum(1) + b",
]
MATRICES = [
    "a @ b", "z @ z.mH", "z[0] @ z.T", "z @ z[:, 0]", "torch.dot(a[0], b[1])", "torch.vdot(z[0], z[1])", "c @ a @ c.T",
    "torch.einsum('ij,kj,kl->il', a, b, c)", "torch.stack([a, b]) @ torch.stack([b, c])", "torch.addmm(c, a, b)",
    "torch.addmm(c, a, b, beta=0.5, alpha=2)", "torch.addmm(HOLES, a, b, beta=0)", "F.linear(a, c, b[0])",
    "torch.kron(a, b)", "torch.outer(z[0], a[1])", "torch.linalg.matrix_power(a, 3)", "(z * z[0]) @ z", "torch.det(a)",
    "torch.det(z)", "torch.logdet(definite(a))", "torch.logdet(definite(z))", "torch.slogdet(a)[0] * b",
    "torch.slogdet(z)[0]", "torch.slogdet(a)[1]", "torch.slogdet(z[:2, :2])[1]", "definite(z).inverse()",
    "torch.linalg.solve(definite(a), b)", "torch.linalg.solve(definite(a), b[0])",
    "torch.linalg.solve(definite(a), b, left=False)", "torch.linalg.solve(torch.stack([definite(a), definite(b)]), c)",
    "torch.linalg.inv_ex(definite(c))[1] + a",
]
MOVES = [
    "a.T", "a.t()", "z.mH", "a.permute(1, 0).reshape(9)", "a[None].squeeze(0)", "a[1, ::2]", "a[[2, 0], 1:]",
    "a[c > -9]", "a[RANGE, RANGE.flip(0)]", "a.index_select(1, RANGE[1:])", "a.gather(0, RANGE[None])",
    "a.take(RANGE * 3)", "a.flip(0)", "a.roll(1)", "a.repeat(2, 1)", "a[0].expand(2, 3)", "a.split(2)[1]",
    "a.split([1, 2], 1)[0]", "a.unbind(1)[2]", "a.unfold(1, 2, 1)", "z.diagonal(1)", "torch.diagonal_copy(a)",
    "a[0].diag()", "z.diag_embed(1)", "z.tril(-1)", "a.triu()", "torch.block_diag(a, b)", "F.pad(a, (1, 0))", "a[...]",
    "a.index_put((RANGE[:1],), b[0])", "torch.cat([a, z], 1)", "a[c.argmax(0), 0]", "a.masked_fill(c > 0, 2)",
    "torch.where(c > 0, z, c)", "torch.where(c > 0, 0.1, 0.7) * a",
]
TYPES = [
    "torch.stack([a[0, 0], torch.tensor(3)])", "torch.cat([a[0], RANGE])", "torch.cat([EYE, z])",
    "torch.cat([a, c > 0])", "torch.stack([RANGE, RANGE > 0]) * a[0]", "a * (c > 0).cumsum(0)", "a * (c > 0).sum(1)",
    "a * (c > 0).prod(0)", "a * (c > 0).cumsum(0, dtype=torch.float64)", "a * (c > 0).amax(0)",
    "a * (c > 0).sum() / 7", "a * ((c > 0).sum() / 7)", "a * (3 * c).long().abs()", "a * (3 * c).long().clamp(0, 1)",
    "a * (3 * c).long().clamp(max=0.5)", "a * (3 * c).long() ** 2", "a * (3 * c).long().trace()",
    "a * torch.complex(0 * c, c).bool()", "a * (c > 0).double().mean()", "a * (c > 0).logsumexp(0)",
    "a * RANGE.sqrt()", "a * torch.tensor(0.3)", "a[0, 0] * torch.eye(3)", "torch.tensor([a[0, 0], b[1, 1], 2.0])",
    "torch.as_tensor([[c[0, 0], a[0, 1]], [1, c[1, 1]]])", "a.new_tensor([z[0, 0].real, c[0, 1]])",
    "torch.full((3,), c[0, 0]) * a",
]
IN_PLACE = [
    "by_operators(a, b)", "filled(a, b)", "by_masks(a, c)", "changed(a, lambda y: y.pow_(RANGE))",
    "changed(a, lambda y: y[1].mul_(b[0]))", "changed(a, lambda y: y.clamp_(min=0))",
    "changed(a, lambda y: y.fill_diagonal_(2))", "changed(z, lambda y: y.T[0].add_(a[1], alpha=2))",
    "changed(a, lambda y: y.masked_fill_(EYE, 0).exp_())", "changed(a, lambda y: y.__setitem__(EYE, 0))",
    "changed(a, lambda y: y.__setitem__(([0, 2], 1), b[0, :2]))", "changed(a, lambda y: y.diagonal().copy_(RANGE))",
    "changed(a, lambda y: y.t_().square_())", "changed(a, F.hardtanh_)", "changed(a, lambda y: y[:2].zero_())",
    "changed(a, lambda y: y.unsqueeze_(0).cumsum_(1))",
]
ON_KERNEL = ARITHMETIC + FUNCTIONS + POWERS + KINKS + RANKS + INFINITIES + REDUCTIONS + MATRICES
ON_KERNEL += MOVES + TYPES + IN_PLACE
ONLY_IN_TORCH = [
    "torch.linalg.cholesky(definite(z))", "torch.linalg.cholesky(definite(a), upper=True)",
    "F.softplus(a, threshold=0.5)", "torch.linalg.lu_solve(*torch.linalg.lu_factor(definite(c)), torch.stack([a, b]))",
    "a.sort().indices * b", "a.tanh().erfinv()", "torch.linalg.eigh(definite(a))[1].square()",
    "torch.linalg.lu_solve(*torch.linalg.lu_factor(definite(a)), torch.stack([c, b, a]))", "torch.where(a > 0, b, c)",
    "torch.linalg.lu_solve(*torch.linalg.lu_factor(torch.ones(3, 3).tril().double()), a.expand(3, 3, 3))",
    "a * z.bool()", "F.pad(a, (1, 0), value=2.0)", "a.div(0.3, rounding_mode='floor') + b", "a.cumprod(0)", "a.var(0)",
    "a.index_put((RANGE[:1],), b[0], accumulate=True)", "F.leaky_relu(a)",
    "z.sin()", "a.max(0).indices * b",
]
# fmt: on


def evaluate(text, a, b, z, c):
    return eval(text, globals() | {"a": a, "b": b, "z": z, "c": c, "F": F})
