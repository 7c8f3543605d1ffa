"""The public names. `pymoo_bio` loads them on first use."""

from pymoo_bio import exceptions, operators
from pymoo_bio.algorithms import (
    ADMAFSA,
    AFSA,
    ALGORITHMS,
    ARO,
    CDOA,
    DBO,
    DGTO,
    DOA,
    GTO,
    SCDBO,
    SDARO,
    EpsilonCDOA,
    EpsilonDOA,
    Menagerie,
    algorithm_of,
)
from pymoo_bio.blackbox.definition.composite_types import Mixture, Permutation, Vector
from pymoo_bio.blackbox.definition.fit_data import Measured
from pymoo_bio.blackbox.definition.variable_types import Log, Only, Ordered, Stepped
from pymoo_bio.blackbox.problem import BlackBox
from pymoo_bio.core.constraint_handling import Epsilon, Feasibility, Penalty
from pymoo_bio.core.parameters import setting
from pymoo_bio.core.search import Search
from pymoo_bio.integration.factories import method_of, sampler_of
from pymoo_bio.testing import check_search
