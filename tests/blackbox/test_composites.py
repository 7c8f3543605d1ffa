"""Vectors, permutations and mixtures: validity in every algorithm, and round trips through journals and tables."""

import itertools
import math
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.mixed import MixedVariableGA
from pymoo.optimize import minimize
from scipy import stats

from pymoo_bio import ALGORITHMS, SDARO, BlackBox, Log, Menagerie, Mixture, Only, Ordered, Permutation, Stepped, Vector
from pymoo_bio.blackbox.report.constraint_sensitivity import SensitivityAnalyzer
from pymoo_bio.blackbox.report.importance import compute_slice
from pymoo_bio.blackbox.report.models import ReportContext
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.exceptions import BudgetWarning, InputWarning
from tests.helpers.common import SEED, SWARM_NAMES, get_seeds, is_true_for_seeds

EPOXY_PARTS = {"resin": (30, 65), "hardener": (8, 30), "filler": (0, 30), "solvent": (0, 35)}
COMPOSITE_VARIABLES = {
    "heights": Vector(3, (0.1, 2.0)),
    "layers": Permutation(["glass", "foam", "foil"]),
    "recipe": Mixture(EPOXY_PARTS, total=100),
}


def choose_option(rng, options):
    """Return a random item of `options`. Unlike `rng.choice`, this does not convert them to an array."""
    return options[rng.integers(len(options))]


def sample_mixture(rng):
    """Return a random `Mixture`, which is feasible because its bounds and its total are derived from one recipe."""
    n_parts = int(rng.integers(2, 10))
    step = choose_option(rng, [None, None, 0.1, 1, 2.5])
    unit = Decimal(str(step or 0.001))
    n_nonzero_parts = int(rng.integers(1, n_parts + 1))
    unit_counts = rng.integers(1, 400, n_parts) * (rng.permutation(n_parts) < n_nonzero_parts)
    min_counts = unit_counts * rng.choice([0, 0.5, 1], n_parts) // 1
    max_counts = unit_counts + rng.integers(0, 400, n_parts)
    parts = {
        f"p{index}": (float(int(min_count) * unit), float(int(max_count) * unit))
        for index, (min_count, max_count) in enumerate(zip(min_counts, max_counts))
    }
    recipe_sum = float(int(unit_counts.sum()) * unit)
    total = choose_option(rng, [recipe_sum, recipe_sum, (None, recipe_sum), (recipe_sum / 2, recipe_sum)])
    at_most = n_nonzero_parts if rng.random() < 0.5 else None
    return Mixture(parts, total, step=step, at_most=at_most)


def sample_variables(rng):
    """Return random declarations of a vector, a permutation, a mixture and a conditional composite variable."""
    elements = [(0.0, 1.0), Log(1e-3, 10), range(2, 9), Stepped(0.5, 3, 0.25), ["a", "b, c", "-d"], [False, True]]
    elements += [Ordered(["low", "high"]), [10, 22, 47], Vector(2, (-1, 1)), Permutation(3)]
    composites = [Vector(2, (0, 1)), Permutation(3), Mixture(["u", "v"], 1)]
    items = choose_option(rng, [["glass", "foam", "foil", "foam"], 5, [0.5, 2, "x"], ["é", 'a "b"', "1 mm"]])
    return {
        "vector": Vector(int(rng.integers(1, 4)), choose_option(rng, elements)),
        "order": Permutation(items),
        "recipe": sample_mixture(rng),
        "coated": ["no", "yes"],
        "coat": Only(choose_option(rng, composites), coated="yes"),
    }


def is_valid_value(declaration, value):
    """Return whether `value` has the documented form for a composite `declaration`. Any other declaration passes."""
    if isinstance(declaration, Vector):
        return isinstance(value, np.ndarray) and len(value) == declaration.size
    if isinstance(declaration, Permutation):
        return isinstance(value, list) and sorted(map(repr, value)) == sorted(map(repr, declaration.items))
    if isinstance(declaration, Mixture):
        return is_valid_mixture(declaration, value)
    return True


def is_valid_mixture(mixture, value):
    min_total, max_total = mixture.total if isinstance(mixture.total, tuple) else (mixture.total, mixture.total)
    decimal_amounts = [Decimal(repr(amount)) for amount in value.values()]
    decimal_sum = float(sum(decimal_amounts))
    binary_sum = math.fsum(value.values())
    return (
        list(value) == list(mixture.parts)
        and all(low <= value[name] <= high for name, (low, high) in mixture.parts.items())
        and any((min_total or 0) <= total <= max_total for total in (decimal_sum, binary_sum))
        and (not mixture.step or all(amount % Decimal(repr(mixture.step)) == 0 for amount in decimal_amounts))
        and sum(amount > 0 for amount in decimal_amounts) <= (mixture.at_most or math.inf)
    )


def format_design(design):
    return repr({name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in design.items()})


def create_recording_problem(variables, **options):
    """Return a problem, and the list to which it appends its designs.

    Its function fails for an invalid design, and otherwise returns a checksum of the design.
    """
    designs = []

    def compute_checksum(**design):
        designs.append(design)
        assert all(is_valid_value(variables[name], value) for name, value in design.items()), design
        text = format_design(design)
        return float(len(text) + sum(text.encode()) / 1e4)

    return BlackBox(compute_checksum, variables, **options), designs


def create_report_context(problem):
    return ReportContext(EvaluationHistory(problem._session.read_contents()))


@pytest.mark.parametrize("seed", get_seeds(12))
def test_designs_round_trip_through_swarm_journal_and_spreadsheet(seed, tmp_path):
    variables = sample_variables(np.random.default_rng(seed))
    journal_path = tmp_path / "journal.sqlite"
    algorithm_class = ALGORITHMS[SWARM_NAMES[seed % 12]]
    problem, designs = create_recording_problem(variables, journal=journal_path)
    result = minimize(problem, algorithm_class(pop_size=6), ("n_eval", 18), seed=seed)
    history = problem.history()
    assert history["failure"].eq("").all()
    assert len(history) == len(designs)
    assert format_design(problem.decode(result.X)) == format_design(designs[history["F"].argmin()])

    resumed_problem, resumed_designs = create_recording_problem(variables, journal=journal_path)
    minimize(resumed_problem, algorithm_class(pop_size=6), ("n_eval", 18), seed=seed)
    assert len(resumed_designs) == 1  # the verification of the stored results

    if seed % 4 == 0:
        history_path = tmp_path / "history.xlsx"
        history.to_excel(history_path)
    else:
        history_path = tmp_path / "history.csv"
        history.to_csv(history_path, sep=";", decimal=",")
    ask_tell_problem = BlackBox(None, variables)
    ask_tell_problem.add(history_path)
    columns = [name for name in history if name.startswith(tuple(variables))]
    pd.testing.assert_frame_equal(ask_tell_problem.history()[columns], history[columns], rtol=1e-14)

    suggestions_path = tmp_path / "suggestions.csv"
    ask_tell_problem.suggest(3, seed=seed).assign(F=1.0).to_csv(suggestions_path, index=False)
    assert ask_tell_problem.add(suggestions_path).stored == 3
    assert ask_tell_problem.pending().empty
    mixture = variables["recipe"]
    for row in pd.read_csv(suggestions_path).to_dict("records"):
        assert is_valid_mixture(mixture, {name: row[f"recipe[{name}]"] for name in mixture.parts})


@pytest.mark.parametrize(
    "algorithm",
    [Menagerie(), Menagerie(without="surrogate"), GA(pop_size=8), MixedVariableGA(pop_size=8)],
    ids=["Menagerie", "Menagerie without surrogate", "GA", "MixedVariableGA"],
)
def test_menagerie_and_pymoo_algorithms_evaluate_only_valid_designs(algorithm):
    problem, designs = create_recording_problem(sample_variables(np.random.default_rng(SEED + 100)))
    result = minimize(problem, algorithm, ("n_eval", 24), seed=SEED)
    assert problem.history()["failure"].eq("").all()
    assert format_design(problem.decode(result.X)) in map(format_design, designs)


def test_simplex_snap_returns_valid_mixtures_and_is_idempotent():
    rng = np.random.default_rng(SEED)
    for _ in range(150):
        mixture = sample_mixture(rng)
        mixture_type = mixture.variable_type
        U = rng.uniform(-0.2, 1.2, (8, len(mixture.parts)))
        X = mixture_type.geometry.snap(mixture_type.box.scale(U))
        assert all(is_valid_mixture(mixture, value) for value in mixture_type.decode(X)), mixture
        assert (mixture_type.geometry.snap(X) == X).all(), mixture


def test_simplex_snap_returns_nearest_mixture():
    simplex = Mixture(EPOXY_PARTS, 100).variable_type.geometry
    widths = simplex.high - simplex.low
    for x in simplex.low + widths * np.random.default_rng(SEED).random((5, 4)):
        projection = scipy.optimize.minimize(
            lambda y, x=x: np.square((y - x) / widths).sum(),
            x,
            bounds=list(EPOXY_PARTS.values()),
            constraints={"type": "eq", "fun": lambda y: y.sum() - 100},
            tol=1e-14,
        )
        assert simplex.snap(x) == pytest.approx(projection.x, abs=1e-3)


@pytest.mark.parametrize(("total", "simplex_dimension"), [(100, 8), ((None, 100), 9)])
def test_initial_mixtures_of_nine_parts_are_uniform_on_simplex(total, simplex_dimension):
    """Each coordinate of a uniform point on a simplex has the distribution Beta(1, dimension)."""
    suggestions = BlackBox(None, {"mix": Mixture(list("abcdefghi"), total)}).suggest(200, seed=SEED)
    assert stats.kstest(suggestions["mix[c]"] / 100, stats.beta(1, simplex_dimension).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Mixture(EPOXY_PARTS, 200), "at most 160"),
        (lambda: Mixture(EPOXY_PARTS, (None, 30)), "at least 38"),
        (lambda: Mixture(EPOXY_PARTS, 100, at_most=1), "2 parts that cannot be 0"),
        (lambda: Mixture(EPOXY_PARTS, 100, at_most=2), "With at_most=2"),
        (lambda: Mixture(EPOXY_PARTS, 100, step=3), "total cannot be a multiple"),
        (lambda: Mixture({"a": (1, 2), "b": (0, 100)}, 100, step=5), "part 'a' cannot be a multiple"),
        (lambda: Mixture({"a": (-1, 2), "b": (0, 1)}, 1), "0 <= low <= high"),
        (lambda: Mixture(["a", "a"], 1), "must have unique names"),
        (lambda: Mixture(["a"], 1), "two or more"),
        (lambda: Mixture(EPOXY_PARTS, math.nan), "total must be a number"),
        (lambda: Permutation("abc"), "needs a list"),
        (lambda: Permutation(["a", "a"]), "two different items"),
        (lambda: Vector((0, 1), 8), "size must be an integer"),
        (lambda: BlackBox(None, {"v": Vector(2, [(0, 1), (0, 2)])}), "declare separate variables"),
        (lambda: Mixture({"a": 5, "b": (0, 9)}, 9), "write (5, 5)"),
        (lambda: BlackBox(None, {"v": Vector(2, (1, 0))}), "'v'"),
        (lambda: BlackBox(None, {"v": Vector(2, (0, 1)), "v[0]": (0, 1)}), "v[0]"),
    ],
)
def test_invalid_composite_declaration_is_rejected(declare, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        declare()


def test_add_accepts_composite_values_and_unqualified_part_names():
    problem = BlackBox(None, COMPOSITE_VARIABLES, maximize="y")
    recipe = {"resin": 50, "hardener": 20, "filler": 20, "solvent": 10}
    row = {"heights": [1, 1.5, 2], "layers": ["foil", "glass", "foam"], "recipe": recipe, "y": 1}
    assert problem.add(row).stored == 1
    assert problem.add(pd.DataFrame([row])).known == 1
    unqualified_history = problem.history().rename(columns={f"recipe[{name}]": name for name in recipe}, errors="raise")
    assert problem.add(unqualified_history).known == 1
    assert problem.best().loc[1, ["heights[1]", "layers[0]", "recipe[filler]"]].tolist() == [1.5, "foil", 20]
    with pytest.raises(ValueError, match="is missing the item 'foam'"):
        problem.add(row | {"layers": ["foil", "glass", "glass"]})


def test_best_includes_mixture_only_if_its_sum_is_within_tolerance():
    problem = BlackBox(None, {"mix": Mixture(["a", "b"], 100)}, maximize="y")
    problem.add([{"a": 60.1, "b": 40.2, "y": 1}])
    with pytest.warns(InputWarning, match="sums to 90"):
        problem.add([{"a": 50, "b": 40, "y": 2}])
    assert problem.best()["mix[a]"].item() == 60.1


def test_menagerie_finds_optimal_mixture_and_report_slice_stays_on_simplex():
    optimum = np.array([50, 25, 25, 0])

    def compute_squared_error(recipe):
        return np.square(np.array(list(recipe.values())) - optimum + [0, 0, 0, 5]).sum()

    problem = BlackBox(compute_squared_error, {"recipe": Mixture(EPOXY_PARTS, 100)})
    minimize(problem, Menagerie(), ("n_eval", 30), seed=SEED)
    assert problem.best().filter(like="recipe").to_numpy()[0] == pytest.approx(optimum, abs=0.1)

    suggested_amounts = problem.suggest(12, seed=SEED).to_numpy()[:, :4]
    problem.evaluate([{"recipe": dict(zip(EPOXY_PARTS, amounts))} for amounts in suggested_amounts])
    context = create_report_context(problem)
    resin_slice = compute_slice(context, context.get_reliable_model("F"), "recipe[resin]")
    X = context.cube.decode(resin_slice.U)
    assert (X[0, 0], X[-1, 0]) == pytest.approx((30, 65))
    assert X.sum(axis=1) == pytest.approx(100)


@pytest.mark.parametrize(
    ("mixture", "compute_utility", "expected"),
    [
        (Mixture(list("abc"), 10, step=2), lambda x: x @ [3, 2, 1], []),
        (Mixture(list("abc"), (None, 4), step=1), lambda x: np.sqrt(x).sum(), ["the total of m at most 4"]),
        (Mixture(list("abc"), 4, step=1, at_most=2), lambda x: np.sqrt(x).sum(), ["the parts of m at most 2"]),
    ],
)
def test_report_lists_active_constraints_of_mixture(mixture, compute_utility, expected):
    problem = BlackBox(lambda m: -compute_utility(np.array(list(m.values()))), {"m": mixture})
    problem.evaluate(np.array(list(itertools.product(range(6), repeat=3))))
    sensitivities = SensitivityAnalyzer(create_report_context(problem)).compute_sensitivities()
    assert [sensitivity.description for sensitivity in sensitivities] == expected


def test_suggested_mixtures_are_rounded_and_keep_their_total():
    amounts = BlackBox(None, {"m": Mixture(EPOXY_PARTS, 100)}).suggest(100, seed=SEED).iloc[:, :4]
    assert amounts.equals(amounts.round(2))
    assert amounts.sum(axis=1).round(9).eq(100).all()


def test_boolean_vector_is_mask_and_initial_mixture_with_wrong_total_warns():
    variables = {"mask": Vector(3, [True, False]), "m": Mixture(["a", "b"], 9)}
    problem = BlackBox(lambda mask, m: np.arange(3.0)[mask].sum(), variables)
    initial_design = {"mask": [False, True, True], "m": {"a": 0.6, "b": 0.4}}
    with pytest.warns(InputWarning, match="nearest valid one"):
        minimize(problem, Menagerie(sampling=[initial_design]), ("n_eval", 1))
    assert problem.history()["F"].tolist() == [3]


def test_run_ends_after_evaluating_every_permutation():
    problem, designs = create_recording_problem({"order": Permutation(["a", "a", "b", "c"])})
    with pytest.warns(BudgetWarning):
        minimize(problem, Menagerie(), ("n_eval", 40), seed=SEED)
    assert {tuple(design["order"]) for design in designs} == set(itertools.permutations("aabc"))
    assert len(designs) <= 12 + 3  # noise detection repeats up to 3 points


def sample_candidates(n_candidates, seed):
    candidates = pd.DataFrame(np.random.default_rng(seed).random((n_candidates, 3)), columns=list("abc"))
    return candidates.assign(name=[f"C-{index}" for index in candidates.index])


def create_candidate_problem():
    return BlackBox(None, dict.fromkeys("abc", (0, 1)), minimize="y")


def test_suggest_among_candidates_finds_one_of_best_five():
    """A random selection of 20 of the 2,000 candidates includes one of the best 5 with a probability of 5%."""

    def is_top_candidate_found(seed):
        candidates = sample_candidates(2000, seed)
        problem = create_candidate_problem()
        true_values = np.square(candidates[list("abc")] - [0.2, 0.7, 0.6]).sum(axis=1)
        for _ in range(4):
            suggestions = problem.suggest(5, among=candidates, seed=seed)
            pd.testing.assert_frame_equal(suggestions[candidates.columns], candidates.loc[suggestions.index])
            problem.add(suggestions.assign(y=true_values))
        assert problem.history()["name"].is_unique
        return problem.best()["y"].item() <= true_values.nsmallest(5).max()

    assert is_true_for_seeds(is_top_candidate_found, min_successes=2, seed_count=3)


@pytest.mark.parametrize(("cell", "message"), [(7, "outside the search space"), (np.nan, "cannot be read")])
def test_suggest_skips_invalid_candidates_and_raises_if_too_few_remain(cell, message):
    candidates = sample_candidates(4, SEED)
    candidates.loc[2, "a"] = cell
    problem = create_candidate_problem()
    with pytest.warns(InputWarning, match=f"{message}.*row 3"), pytest.raises(ValueError, match="Only 3 design"):
        problem.suggest(6, among=candidates)
    assert problem.pending().empty
    with pytest.warns(InputWarning):
        assert sorted(problem.suggest(3, among=candidates).index) == [0, 1, 3]


@pytest.mark.parametrize("n_decimals", [3, 14])
def test_candidate_added_with_rounded_values_is_not_suggested_again(n_decimals):
    candidates = sample_candidates(8, SEED)
    problem = create_candidate_problem()
    for _ in range(4):
        suggestions = problem.suggest(2, among=candidates, seed=SEED)
        problem.add(suggestions.assign(y=suggestions["a"]).round(n_decimals))
    assert sorted(problem.history()["name"]) == list(candidates["name"])


@pytest.mark.parametrize(("algorithm_class", "budget"), [(Menagerie, 20), (SDARO, 350), (GA, 350)])
def test_algorithm_optimizes_conditional_mixture(algorithm_class, budget):
    """Each algorithm reaches `max_error` for more than 90% of seeds, and 350 random designs for less than 1%."""
    max_error = 5e-4  # which implies that the mixture is active, and that each fraction is within 0.023 of its optimum
    variables = {"heat": (0, 1), "fractions": Only(Mixture(list("abc"), 1), coated=True), "coated": [False, True]}

    def compute_squared_error(heat, coated, fractions=None):
        amounts = list(fractions.values()) if coated else 1
        return np.square(np.subtract(amounts, [0.2, 0.5, 0.3])).sum() + (heat - 0.5) ** 2

    def is_optimum_found(seed):
        problem = BlackBox(compute_squared_error, variables)
        result = minimize(problem, algorithm_class(pop_size=10), ("n_eval", budget), seed=seed)
        return compute_squared_error(**problem.decode(result.X)) < max_error

    assert is_true_for_seeds(is_optimum_found, min_successes=3, seed_count=5)
