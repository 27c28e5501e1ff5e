"""Write the vectors and matrices of a parsed expression out, as one scalar tree for each entry."""

from kktgen.problem.reading.arrays.expansion import Expansion
from kktgen.problem.reading.arrays.grids import INFINITY, SIZE_ADVICE, Grid, Names, by, grid

__all__ = ["INFINITY", "SIZE_ADVICE", "Expansion", "Grid", "Names", "by", "grid"]
