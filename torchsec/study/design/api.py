"""One call from a design to its figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torchsec.channels.scenario import Scenario
from torchsec.core.problem import Problem
from torchsec.study.design.choosing import design_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_design(
    problem: Problem | Scenario,
    design: Any = None,
    *,
    instance: int = 0,
    seed: int = 0,
    view: str | None = None,
    style: Any = None,
    figure_size: Sequence[float] | None = None,
) -> "Figure":
    """Draw where one instance's design sends its messages and its noise.

    Args:
        problem: the instances, or a scenario to draw them from. Only a scenario knows where its nodes stand.
        design: a result, a solution, or a solver as `compare` takes it. By default, the default solver.
        instance: its place in the flattened batch.
        seed: of a scenario's draw. For a result, give the one with which you called `scenario.sample`.
        view: `"floor"` for the floor plan of a geometry, which is the default where there is one, or `"angle"`.
            Without a geometry, the antennas are taken to lie on a line, half a wavelength apart.
        style, figure_size: as for `compare`.

    Example:
        >>> import torchsec as ts
        >>> figure = ts.study.plot_design(ts.configs.load("secure-sensing").scenario())
        >>> figure.savefig("beams.pdf")
    """
    from torchsec.study.design.plots import draw  # matplotlib takes a while to load
    from torchsec.study.styling import rc_settings, styled

    with styled(rc_settings(style, figure_size)):
        return draw(design_of(problem, design, instance, seed), view)
