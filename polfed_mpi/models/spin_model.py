"""The former home of these names."""

from .operator_model import OperatorModel as SpinModel
from .operator_model import spin_model

__all__ = ["SpinModel", "spin_model"]
