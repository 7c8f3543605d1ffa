"""Variable types, and the encoding of their values as the coordinates on which the algorithms operate."""

from pymoo_bio.core.space.base import VariableType
from pymoo_bio.core.space.box import Box
from pymoo_bio.core.space.space import ArraySpace, NamedSpace, SearchSpace

__all__ = ["ArraySpace", "Box", "NamedSpace", "SearchSpace", "VariableType"]
