"""Feature maps φ(s, a)."""

from torchlbc.features.action_linear import Concatenation, Product
from torchlbc.features.frozen import Frozen
from torchlbc.features.lookup import Lookup
from torchlbc.features.parabolas import Parabolas
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.smooth import RBF, Fourier, Polynomial, RandomFourier
from torchlbc.features.text import SentenceEncoder, embed_file

__all__ = [
    "RBF",
    "Concatenation",
    "Fourier",
    "Frozen",
    "Lookup",
    "Parabolas",
    "Polynomial",
    "Product",
    "Quadratic",
    "RandomFourier",
    "SentenceEncoder",
    "embed_file",
]
