"""The base class of learned precoders."""

from typing import Any

from torchsec.core.solver import Solver


class Model(Solver):
    """A solver with parameters to train.

    Args:
        init_args: the arguments that build this architecture again. They are saved as JSON with the weights.
    """

    def __init__(self, init_args: dict[str, Any], **options: Any) -> None:
        super().__init__(**options)
        self.init_args = init_args
