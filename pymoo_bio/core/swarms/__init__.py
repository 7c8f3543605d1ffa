"""The published swarm algorithms, with one module per family.

In the equations, `X` is an array of positions with a row per member, and `progress` is the papers' t / T. The steps
that docs/variants.md lists are override points for users, so their names and parameters must not change.
"""

from pymoo_bio.core.search import Search
from pymoo_bio.core.swarms.beetles import DBO, SCDBO
from pymoo_bio.core.swarms.dingoes import CDOA, DOA, EpsilonCDOA, EpsilonDOA
from pymoo_bio.core.swarms.fish import ADMAFSA, AFSA
from pymoo_bio.core.swarms.gorillas import DGTO, GTO
from pymoo_bio.core.swarms.rabbits import ARO, SDARO

SWARM_SEARCH_CLASSES: dict[str, type[Search]] = {
    search_class.__name__: search_class
    for search_class in (ARO, SDARO, DOA, CDOA, EpsilonDOA, EpsilonCDOA, GTO, DGTO, DBO, SCDBO, AFSA, ADMAFSA)
}
