"""The optimizers within Menagerie, one module each."""

from pymoo_bio.core.menagerie.components.base import Component
from pymoo_bio.core.menagerie.components.bayesian import BayesianComponent
from pymoo_bio.core.menagerie.components.cmaes import CmaEsComponent
from pymoo_bio.core.menagerie.components.coordinate_search import CoordinateSearchComponent
from pymoo_bio.core.menagerie.components.discrete_search import DiscreteSearchComponent
from pymoo_bio.core.menagerie.components.lshade import LShadeComponent
from pymoo_bio.core.menagerie.components.multi_objective_de import MultiObjectiveDEComponent
from pymoo_bio.core.menagerie.components.multistart_slsqp import MultistartSlsqpComponent
from pymoo_bio.core.menagerie.components.permutation_annealing import PermutationAnnealingComponent
from pymoo_bio.core.menagerie.components.racing import RacingComponent
from pymoo_bio.core.menagerie.components.sequential_milp import SequentialMilpComponent

COMPONENT_CLASSES: tuple[type[Component], ...] = (
    BayesianComponent,
    RacingComponent,
    PermutationAnnealingComponent,
    MultistartSlsqpComponent,
    SequentialMilpComponent,
    CoordinateSearchComponent,
    CmaEsComponent,
    LShadeComponent,
    DiscreteSearchComponent,
    MultiObjectiveDEComponent,
)
"""All components, in the order in which the scheduler breaks ties between equal weights."""
