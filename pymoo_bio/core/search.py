"""`Search`, the base class of the algorithms: initialization, the population, and greedy selection."""

import copy
from dataclasses import MISSING, Field, dataclass, fields
from typing import Any, ClassVar, cast

import numpy as np

from pymoo_bio.core.centered_coordinates import CenteredCoordinates, FixedPointLattice
from pymoo_bio.core.constraint_handling import ConstraintHandler, to_constraint_handler
from pymoo_bio.core.parameters import MAX_POP_SIZE, setting, validate_parameters
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.space import Box


def create_pop_size_field(default: int, maximum: int = MAX_POP_SIZE) -> Any:
    return setting(default, "N, the population size.", 2, maximum)


def create_constraint_handling_field(default: str) -> Any:
    return setting(default, "'feasibility', 'epsilon' or 'penalty', or a Feasibility, Epsilon or Penalty object.")


# Users subclass this class and the swarms, so any new public attribute or method may collide with one of theirs.
@dataclass(kw_only=True, eq=False)
class Search:
    """The base class of all algorithms. It holds an algorithm's parameters and, once started, its state.

    A subclass is a dataclass that implements `iterate`. It may rebind attributes, but must not modify a stored array in
    place, and it must draw random numbers from `self.rng` only. Checkpoints rely on both rules, and `check_search`
    tests both. docs/your-own-swarm.md has an example.

    `evaluate`, `keep_better` and `move` yield a batch of positions to the framework, so call them with ``yield from``.

    Attributes
    ----------
    pop
        The population, with its positions `X`, its objectives `f` and its constraint violations `cv`.
    box
        The bounds, as `lower`, `upper`, `width` and `n_var`.
    ranking
        The comparisons of the constraint handler: ``order(points)``, ``better(a, b)`` and ``score(points)``.
    rng : numpy.random.Generator
        The source of all random numbers.
    iteration : int
        The number of the current iteration, from 1.
    remembered_positions : tuple of str
        The names of your own attributes that hold positions. With `unbiased=True` they move with the origin.
    """

    reference: ClassVar[str] = "No publication is given."

    # Whether the variables in a problem's `rounding_steps` are treated as integer variables.
    uses_rounding_steps: ClassVar[bool] = False

    # The parameters that cannot be changed during a run.
    immutable_parameters: ClassVar[tuple[str, ...]] = ("pop_size", "polish", "unbiased")

    # Copies of members' positions are detected and added automatically. An annotation would make this a parameter.
    remembered_positions = cast(tuple[str, ...], ())

    pop_size: int = create_pop_size_field(50)
    constraint_handling: str | ConstraintHandler = create_constraint_handling_field("feasibility")
    polish: bool = setting(False, "Use part of the budget for local search by SciPy's SLSQP. Not part of the paper.")
    eliminate_duplicates: bool = setting(False, "Reuse the result of a duplicate point, at no cost in budget.")
    unbiased: bool = setting(False, "Move the origin with the swarm, and ignore the units. Not part of the paper.")

    def __post_init__(self) -> None:
        validate_parameters(self)
        self.constraint_handler = to_constraint_handler(self.constraint_handling)

    @property
    def swarm_size(self) -> int:
        """The nominal population size, also for a subclass whose `pop_size` may be None."""
        return self.pop_size

    @property
    def may_have_converged(self) -> bool:
        """Whether a stagnant best point indicates convergence. It does not while the epsilon level is positive."""
        return self.ranking.epsilon_level == 0

    def iterate(self, progress: float) -> BatchGenerator[None]:
        """Run one iteration. `progress` is the fraction of the budget that is used, which the papers call t / T."""
        raise NotImplementedError

    def starting_sequence(self, n: int) -> Array:
        """Return `n` initial points in the unit cube, of shape (n, n_var). They are then scaled to the bounds."""
        return self.rng.random((n, self.box.n_var))

    def settle(self) -> None:
        """Initialize any state besides the population, which has just been evaluated."""

    def start(
        self,
        box: Box,
        rng: np.random.Generator,
        initial_positions: Array | None = None,
        evaluated_points: Points | None = None,
    ) -> BatchGenerator[None]:
        """Create the initial population from `evaluated_points` and `initial_positions`.

        If they are fewer than `pop_size`, `starting_sequence` supplies the rest. If they are more, the best are kept.
        """
        self.box = box
        self.rng = rng
        self.iteration = 0
        self._lattice = FixedPointLattice(box)
        X = np.empty((0, box.n_var)) if initial_positions is None else initial_positions
        n_evaluated = len(evaluated_points) if evaluated_points else 0
        n_missing = self.pop_size - len(X) - n_evaluated
        if n_missing > 0:
            samples = box.scale(self.starting_sequence(n_missing))
            if self.unbiased:  # round them to the lattice
                samples = self._lattice.decode_positions(self._lattice.encode_positions(samples))
            X = np.vstack([X, samples])
        pop = yield from self.evaluate(X)
        if evaluated_points:
            pop = Points.join([evaluated_points, pop])
        self.first_violations = pop.cv
        self.ranking = self.constraint_handler.create_ranking(self.first_violations, 0.0)
        if n_missing < 0:
            pop = pop[self.ranking.order(pop)[: self.pop_size]]
        self.take_population(pop)

    def take_population(self, pop: Points) -> None:
        """Replace the population by `pop`, and reinitialize the other state by `settle`."""
        self.pop = pop
        if not self.unbiased:
            self.settle()
            return
        coordinates = CenteredCoordinates(self, self._lattice)
        coordinates.clone.settle()
        coordinates.copy_state_back()

    def step(self, progress: float) -> BatchGenerator[None]:
        """Update the ranking and the sampling region, and run `iterate`, in centred coordinates if `unbiased`."""
        self.iteration += 1
        self.ranking = self.constraint_handler.create_ranking(self.first_violations, progress)
        if self.box.has_unbounded_variables:
            self.box = self.box.widen_sampling_region(self.best_position())
        if not self.unbiased:
            yield from _create_iteration_generator(self, progress)
            return
        coordinates = CenteredCoordinates(self, self._lattice)
        yield from coordinates.convert_batches(_create_iteration_generator(coordinates.clone, progress))
        coordinates.copy_state_back()

    def create_snapshot(self) -> Search:
        """Return a copy that later iterations of this object do not affect."""
        return copy.copy(self)

    def inject_points(self, injected: Points) -> None:
        """Let each `injected` point replace its nearest member if it is better, which preserves diversity."""
        for row in range(len(injected)):
            squared_distances = np.square((self.pop.X - injected.X[row]) / self.box.nonzero_width).sum(axis=1)
            self.accept(injected[[row]], np.argmin(squared_distances, keepdims=True))

    def evaluate(self, X: Array) -> BatchGenerator[Points]:
        """Clip the positions `X`, of shape (n, n_var), to the bounds, and return them as evaluated points."""
        if not len(X):
            return Points.from_results(X, np.empty(0))
        if X.ndim != 2 or X.shape[1] != self.box.n_var:
            raise ValueError(
                f"X must be a 2-D array with a row per point and {self.box.n_var} columns, got the shape {X.shape}."
            )
        return (yield self.box.clip(X))

    def accept(self, trials: Points, rows: Array | None = None) -> Array:
        """Replace each member at `rows` (default: all) by its trial if that is better. Return the mask of those."""
        members = self.pop if rows is None else self.pop[rows]
        is_better = self.ranking.better(trials, members)
        trial_rows = is_better.nonzero()[0]
        if len(trial_rows):
            member_rows = trial_rows if rows is None else rows[trial_rows]
            self.pop = self.pop.with_replaced_rows(member_rows, trials[trial_rows])
        return is_better

    def keep_better(self, X: Array, rows: Array | None = None) -> BatchGenerator[Array]:
        """Evaluate one row of `X` per member at `rows` (default: all), keep the better ones, and return their mask."""
        trials = yield from self.evaluate(X)
        return self.accept(trials, rows)

    def move(self, X: Array, rows: Array | None = None) -> BatchGenerator[None]:
        """Evaluate the positions `X`, and replace the members at `rows` (default: all) by them unconditionally."""
        replacements = yield from self.evaluate(X)
        if rows is None:
            rows = np.arange(len(self.pop))
        self.pop = self.pop.with_replaced_rows(rows, replacements)

    def redraw_outside(self, X: Array) -> Array:
        """Resample each out-of-bounds coordinate of `X` uniformly, in place, and return `X`.

        This is an alternative to the clipping by `evaluate`.
        """
        rows, columns = ((self.box.lower > X) | (self.box.upper < X)).nonzero()
        if len(rows):
            X[rows, columns] = self.box.sampling_lower[columns] + self.rng.random(len(rows)) * self.box.width[columns]
        return X

    def best_position(self) -> Array:
        """Return the position of the best member according to `ranking`."""
        return self.pop.X[self.ranking.order(self.pop)[0]]

    def scalars(self, low: float = 0.0, high: float = 1.0, n: int | None = None) -> Array:
        """Sample a column of shape (n, 1) uniformly from [`low`, `high`). By default, `n` is `pop_size`."""
        return self.rng.uniform(low, high, (self.pop_size if n is None else n, 1))

    def others(self, rows: Array, among: int) -> Array:
        """For each index in `rows`, sample a different index from ``range(among)``."""
        return (rows + self.rng.integers(1, among, len(rows))) % among


def _create_iteration_generator(algorithm: Search, progress: float) -> BatchGenerator[None]:
    generator = algorithm.iterate(progress)
    if generator is None:
        raise TypeError(
            f"{type(algorithm).__name__}.iterate must return a generator, got None. "
            "Write `yield from` before `self.keep_better(X)`."
        )
    return generator


def validate_search_class(search_class: object) -> None:
    """Raise TypeError unless `search_class` is a complete subclass of `Search`."""
    if not (isinstance(search_class, type) and issubclass(search_class, Search)):
        raise TypeError(f"search must be a subclass of pymoo_bio.Search (the class itself), got {search_class!r:.80}.")
    name = search_class.__name__
    # @dataclass replaces each Field in the class body by its default, so one remains only without the decorator.
    if any(isinstance(value, Field) for cls in search_class.__mro__ for value in vars(cls).values()):
        raise TypeError(
            f"{name} declares parameters but is not a dataclass. Decorate it with @dataclass(kw_only=True, eq=False)."
        )
    if search_class.iterate is Search.iterate and search_class.step is Search.step:
        raise TypeError(f"{name} has no `iterate` method. Define `iterate(self, progress)`, which runs one iteration.")
    for field in fields(search_class):
        if field.default is MISSING:
            raise TypeError(
                f"{name}: parameter {field.name} has no default value. Declare it with setting(default, doc)."
            )
