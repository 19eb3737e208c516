"""scikit-learn's preprocessing steps, able to learn from the rows of all ranks."""

from .encoder import OneHotEncoder
from .scalers import MaxAbsScaler, StandardScaler
from .table import TableEncoder
from .text import TfidfTransformer, TfidfVectorizer

__all__ = [
    "MaxAbsScaler",
    "OneHotEncoder",
    "StandardScaler",
    "TableEncoder",
    "TfidfTransformer",
    "TfidfVectorizer",
]
