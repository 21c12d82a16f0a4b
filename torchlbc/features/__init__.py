"""Feature maps φ(s, a)."""

from torchlbc.features.action_linear import Concatenation, Product
from torchlbc.features.lookup import Lookup
from torchlbc.features.quadratic import Quadratic

__all__ = ["Concatenation", "Lookup", "Product", "Quadratic"]
