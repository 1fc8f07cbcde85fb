"""What every solver of every problem promises."""

import copy
import functools
import pickle

import pytest
import torch

import torchsec as ts
from cases import CASES, build, solvers_of
from helpers import (
    close,
    slopes,
    without_range_check,
)
from torchsec.core.registry import ENTRIES

# Its rate comes from a quadrature rule, whose error of about 1e-4 bit depends on the channel's phase.
QUADRATURE = "point-to-point"
SELECTIONS = ("selection", "drone")
EVERY = pytest.mark.parametrize(("case", "solver"), [(case, solver) for case in CASES for solver in solvers_of(case)])

usual_solver = functools.cache(ts.solver)


def run(problem, solver, init=None, **options):
    """Long runs add nothing to these tests."""
    usual = usual_solver(type(problem), solver)
    iterative = hasattr(usual, "max_steps")
    steps = {
        "newton": 50,
        "quasi-newton": 300,
        "sdp": 40,
        "nonrobust": 40,
        "barrier": 1 if problem.minimise else 12,
    }.get(solver, 4)
    steps = 1 if solver.startswith(("sca", "penalty")) else steps
    steps = (
        2
        if ("beams" in problem.solution_axes or problem.name == "artificial-noise-wiretap") and solver.endswith("dca")
        else steps
    )
    limit = {"max_steps": 300 if solver == "no-noise" else steps} if iterative else {}
    limit |= {"rounds": 1} if (problem.name, solver) == ("ris-wiretap", "sdr") else {}
    limit |= {"starts": 4} if solver in ("quasi-newton", "gaussian-design") else {}
    is_on_torch = options.get("history") or options.get("backend") == "torch"
    limit |= {"max_steps": 40} if solver in ("quasi-newton", "no-noise") and is_on_torch else {}
    limit |= {"points": 3} if getattr(usual, "points", None) else {}
    limit |= {"max_inner": 50} if solver.startswith("sca") else {}
    limit |= {"points": 1} if solver == "penalty-dca" else {}
    limit |= {"points": 2, "refinements": 0} if solver == "sdr-search" else {}
    built = ts.solver(problem, solver, **limit | options)
    # The test for stray tensors, which has a history, covers a model's trial against the default too.
    return (built if options.get("history") else without_range_check(built))(problem, init)


@functools.cache
def plain(case, solver):
    return run(build(case), solver)


@functools.cache
def converged(case):
    return ts.solve(build(case))


def test_every_problem_has_a_case():
    assert {name for name, _ in CASES.values()} == {
        name for name, x in ENTRIES.items() if "torchsec." in x.problem.__module__
    }


@EVERY
def test_answers_are_feasible_true_and_bounded(case, solver):
    problem = build(case)
    result, best = plain(case, solver), converged(case)
    sign = -1 if problem.minimise else 1
    close(result.value, problem.value(result.solution), 1e-10)
    if (case, solver) == ("robust", "nonrobust"):
        assert ((result.status == ts.Status.VIOLATED) == (problem.violation(result.solution) > 1e-6)).all()
        return
    assert (result.status <= ts.Status.STALLED).all()
    assert problem.violation(result.solution).max() < 1e-8
    if best.bound is not None:
        assert (sign * (best.bound - result.value) > -1e-8).all()
    if result.bound is not None:
        assert (sign * (result.bound - best.value) > -1e-7).all()


@pytest.mark.parametrize("case", CASES)
def test_the_default_converges(case):
    best = converged(case)
    # Only a bound over all choices could say more of a selection.
    wanted = ts.Status.FEASIBLE if case in SELECTIONS else ts.Status.CONVERGED
    assert (best.status == wanted)[best.value > 0].all()


@EVERY
@pytest.mark.sampled(8)
def test_no_other_solver_beats_the_default(case, solver):
    """Each rival has its own defaults, and so runs until it converges."""
    problem = build(case)[:2]
    other = without_range_check(ts.solver(problem, solver))(problem)
    lead = (converged(case).value[:2] - other.value) * (-1 if problem.minimise else 1)
    assert (lead[other.status != ts.Status.VIOLATED] > -2e-4).all()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled(2)
def test_the_defaults_history_ends_at_its_answer(case):
    result = ts.solve(build(case)[:2], history=True)
    assert result.history.value.shape == (2, result.iterations.max() + 1) and result.iterations.max() > 0
    close(result.history.value[:, -1], result.value, 1e-3)


@EVERY
@pytest.mark.sampled(6)
def test_batch_shape_and_chunks_change_nothing(case, solver):
    together = plain(case, solver)
    shaped = run(build(case, lambda x: x.unflatten(0, (2, 3))), solver, chunk_size=4)
    alone = run(build(case, lambda x: x[4]), solver)
    assert shaped.status.shape == shaped.iterations.shape == (2, 3) and alone.value.shape == ()
    close(shaped.value.flatten(), together.value, 1e-7)
    close(alone.value, together.value[4], 1e-7)
    assert alone.solution[0].shape == together.solution[0].shape[1:]


@EVERY
@pytest.mark.sampled(6)
def test_an_empty_batch(case, solver):
    result = run(build(case, lambda x: x[:0]), solver, history=True)
    assert result.value.shape == result.status.shape == (0,)
    assert result.solution[0].shape[0] == result.history.value.shape[0] == 0


@EVERY
@pytest.mark.sampled(6)
def test_path_loss_and_inference_mode_change_nothing(case, solver):
    # These problems' channels are given as powers.
    gain = 1e-14 if case.startswith(("secure", "ofdma")) else 1e-7
    near = build(case)
    powers = {name: 1e-14 * getattr(near, name) for name in near.field_tensors() if name.startswith(("noise", "error"))}
    # A surface's two hops make one path, which loses as much as a direct one.
    powers |= {"h_ris": near.h_ris} if "h_ris" in near.fields else {}
    with torch.inference_mode():
        far = run(build(case, lambda x: gain * x, **powers), solver)
    close(far.value, plain(case, solver).value, 1e-6)


@EVERY
@pytest.mark.sampled(6)
def test_single_precision_comes_back_single(case, solver):
    single = torch.float32 if case == "ofdma" else torch.complex64
    problem = build(case, lambda x: x.to(single))
    result = run(problem, solver)
    part = result.solution[case.startswith("robust")]
    assert result.value.dtype == torch.float32 and part.dtype == (torch.float32 if case == "drone" else single)
    assert (problem.violation(result.solution) < 1e-6)[result.status != ts.Status.VIOLATED].all()
    close(result.value, plain(case, solver).value, 1e-4)


@EVERY
@pytest.mark.sampled(6)
def test_no_stray_tensors_and_finite_gradients_even_at_zero_channels(case, solver):
    leaves = []

    def with_zero(channel):
        leaves.append(torch.cat([0 * channel[:1], channel[1:]]).requires_grad_())
        return leaves[-1]

    # A history takes the torch path, which ends a tolerance away from the kernel's answer.
    # With a selection, it is that of one more search at the choice made.
    on_torch = {"history": True} if case in SELECTIONS else {"backend": "torch"}
    reference = run(build(case), solver, **on_torch) if solver in ("quasi-newton", "no-noise") else plain(case, solver)
    fields, expected = build(case, with_zero), reference.value
    with torch.device("meta"):
        problem = fields.replace()
        result = run(problem, solver, history=True)
        gradients = torch.autograd.grad(result.value[result.value.isfinite()].sum(), leaves)
        problem.violation(problem.project(result.solution))
    close(result.value[1:], expected[1:], 1e-7)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert any(gradient.any() for gradient in gradients) or not result.value.any()


@EVERY
@pytest.mark.filterwarnings("ignore:the kernel failed on 1 of")
@pytest.mark.sampled(6)
def test_extreme_instances_leave_the_rest_alone(case, solver):
    result = run(build(case, lambda x: torch.cat([0 * x[:1], 1e200 * x[1:2], x[2:]])), solver)
    close(result.value[2:], plain(case, solver).value[2:], 1e-7)
    assert (result.value.isfinite() | (result.status >= ts.Status.INFEASIBLE)).all()


def mirrored(problem, axes, tensor):
    """With every named axis in reverse order."""
    return tensor.flip([place - len(axes) for place, axis in enumerate(axes) if axis in problem.sizes])


def rearranged(problem):
    """Antennas, relays and users in reverse order, and every receive antenna with a phase of its own."""
    sent = {axis for axes in problem.solution_axes.values() for axis in axes}
    # Paths add up at one antenna, so their phases matter.
    sent, changes = sent | ({"L", "Le"} if problem.name == "movable-antennas" else set()), {}
    for name, tensor in problem.field_tensors().items():
        field = problem.fields[name]
        for place, axis in enumerate(field.axes):
            if field.is_link and not field.is_gain and axis not in sent:
                phases = torch.exp(1j * torch.arange(1, problem.sizes[axis] + 1).double())
                tensor = tensor * phases.view(-1, *[1] * (len(field.axes) - place - 1))
        changes[name] = mirrored(problem, field.axes, tensor)
    return problem.replace(**changes)


@EVERY
@pytest.mark.sampled(6)
def test_order_and_phase_change_nothing(case, solver):
    problem, other = build(case), rearranged(build(case))
    if solver == ts.solver_names(problem)[0]:
        close(ts.solve(other).value, converged(case).value, 1e-4)
    # A random start does not turn with the problem, so a start that does is given.
    start = problem.project(tuple(0.8 * part for part in converged(case).solution))
    turned = tuple(
        mirrored(problem, axes, part) for axes, part in zip(problem.solution_axes.values(), start, strict=True)
    )
    close(other.value(turned), problem.value(start), 1e-4 if case == QUADRATURE else 1e-9)
    options = {"starts": None} if solver == "quasi-newton" else {}
    both = problem.replace(
        **{name: torch.stack([x, getattr(other, name)]) for name, x in problem.field_tensors().items()}
    )
    init = tuple(map(torch.stack, zip(start, turned, strict=True)))
    before, after = run(both, solver, init=init, **options).value
    if solver in ("random-phases", "ignore-eve"):
        # The first draws a phase for each place, and the second visits the elements in their order.
        return
    if (case, solver) in (("ris", "learned"), ("downlink", "learned")):
        # Their further starts are random.
        model = copy.deepcopy(without_range_check(ts.solver(problem, solver)))
        model.starts = 1
        before, after = model(both).value
    # This relaxation is not tight, so its answer is the best of some random draws.
    close(after, before, 0.1 if (case, solver) == ("af", "subopt") else 2e-4)


@EVERY
@pytest.mark.sampled(6)
def test_the_values_gradient_matches_finite_differences(case, solver):
    problem = build(case)[:3].in_double()
    names = [x for x in problem.field_tensors() if problem.fields[x].kind != "noise" and not x.endswith("side")]

    tight = {"tol": 1e-7, "max_steps": 900} if (case, solver) == ("cognitive", "quasi-newton") else {}
    # Equivalent optima differ by the quadrature's error, so a choice among several starts is not continuous.
    tight |= {"starts": 1} if (case, solver) == (QUADRATURE, "quasi-newton") else {}
    # Four starts find the best of its local optima only by chance.
    tight |= {"starts": None} if case == "star-ris" else {}

    def value(*steps):
        changes = {}
        for name, step in zip(names, steps, strict=True):
            tensor, field = getattr(problem, name), problem.fields[name]
            if field.is_gain and field.axes[-2:] == ("Nt", "Nt"):
                changes[name] = (torch.eye(2) + step / 4) @ tensor @ (torch.eye(2) + step / 4).mH
            else:
                changes[name] = tensor * (1 + step)
        return run(problem.replace(**changes), solver, **tight).value

    zeros = [torch.zeros_like(getattr(problem, name)) for name in names]
    close(*slopes(value, zeros, 1e-2 if case == QUADRATURE else 1e-4), 2e-3)


@EVERY
@pytest.mark.sampled(6)
def test_from_minus_30_to_60_decibels(case, solver):
    problem = build(case)[torch.tensor([0, 0, 0, 1, 1, 1])]
    gains = 10 ** (torch.tensor([-30.0, 30, 60]).double().repeat(2) / 10)
    noises = [name for name, field in problem.fields.items() if field.kind == "noise"]
    problem = problem.replace(
        **{name: (getattr(problem, name).movedim(0, -1) / gains).movedim(-1, 0) for name in noises}
    )
    result = run(problem, solver)
    kept = result.status != ts.Status.VIOLATED
    assert (result.status <= ts.Status.STALLED)[kept].all() and (result.value >= 0).all()
    assert (problem.violation(result.solution)[kept] < 1e-6).all()
    close(result.value, problem.value(result.solution), 1e-8)
    if solver == ts.solver_names(problem)[0]:
        assert ((-1 if problem.minimise else 1) * result.value.view(2, 3).diff() > -1e-6).all()


@EVERY
def test_a_solver_is_a_module_that_can_be_copied(case, solver):
    layer = ts.solver(build(case), solver)
    assert isinstance(layer, torch.nn.Module)
    assert type(pickle.loads(pickle.dumps(copy.deepcopy(layer)))) is type(layer)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@EVERY
def test_cuda_agrees_with_the_cpu(case, solver):
    result = run(build(case).to("cuda"), solver)
    assert result.value.is_cuda and result.status.is_cuda
    # Its cone programs are solved to a tolerance, and hold eigenvectors, whose phases differ between devices.
    close(result.value.cpu(), plain(case, solver).value, 1e-5 if solver == "penalty-dca" else 1e-6)
