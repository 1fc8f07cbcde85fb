"""Any statement, with fields that are known only to within a distance."""

from torchsec.problems.bounded.model import BoundedCSI

__all__ = ["BoundedCSI"]
