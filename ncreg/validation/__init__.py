"""How well a model predicts rows that it has not seen: `Fit.validate`. docs/algorithms.md describes the method."""

from .report import ValidationReport
from .run import Request, remember_apparent, validate

__all__ = ["Request", "ValidationReport", "remember_apparent", "validate"]
