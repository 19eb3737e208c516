"""Read tables and svmlight files, and generate problems. Each rank holds only its own part."""

from .generators import make_block_angular_lasso
from .svmlight import load_svmlight
from .table import load_table

__all__ = ["load_svmlight", "load_table", "make_block_angular_lasso"]
