"""Any problem, with channels that are only estimates."""

from torchsec.problems.imperfect.model import ImperfectCSI

__all__ = ["ImperfectCSI"]
