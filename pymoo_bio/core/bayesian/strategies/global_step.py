"""The global step, which maximizes the acquisition function of the global models over the whole box."""

from functools import cached_property, partial

import moocore
import numpy as np

from pymoo_bio.core.bayesian.acquisition.boundary_search import search_input_constraint_boundary
from pymoo_bio.core.bayesian.acquisition.functions import AcquisitionFunction
from pymoo_bio.core.bayesian.acquisition.optimize import (
    SearchRegion,
    SubproblemOptions,
    maximize_acquisition,
    sample_neighbours,
    solve_subproblem,
)
from pymoo_bio.core.bayesian.config import GlobalStepConfig, HighDimensionalConfig, HypervolumeConfig
from pymoo_bio.core.bayesian.models.composite import CompositeModel
from pymoo_bio.core.bayesian.models.model_list import FitStates, ModelList
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.training_set import select_training_groups
from pymoo_bio.core.bayesian.transforms.input import InputTransform
from pymoo_bio.core.points import Array


class GlobalStep:
    """Fits `models` of the whole box to the `observations`, and proposes the points that maximize their acquisition."""

    def __init__(self, observations: Observations, fit_states: FitStates) -> None:
        # The GP inputs from -1 to 1 span the unit cube and all out-of-bounds points.
        out_of_bounds_U = observations.U[: observations.n_out_of_bounds]
        lower = out_of_bounds_U.min(axis=0, initial=0.0)
        upper = out_of_bounds_U.max(axis=0, initial=1.0)
        dct_weight = 0.0 if observations.optimization_config.fit_data else HighDimensionalConfig.global_dct_weight
        input_transform = InputTransform(
            observations.cube, center=(lower + upper) / 2, scales=(upper - lower) / 2, dct_weight=dct_weight
        )
        self.observations = observations
        self.models = ModelList(observations, select_training_groups(observations), input_transform, fit_states)

    @property
    def relative_length_scales(self) -> Array:
        """The first objective's length scales in the unit cube, divided by their geometric mean and clipped."""
        length_scales = self.models.input_transform.to_cube_length_scales(self.models.objective_model.gp.length_scales)
        max_ratio = GlobalStepConfig.max_length_scale_ratio
        return (length_scales / np.exp(np.log(length_scales).mean())).clip(1 / max_ratio, max_ratio)

    def create_acquisition(self, rng: np.random.Generator, pending_U: Array) -> AcquisitionFunction:
        """Create the acquisition function for one more point, with fantasies at the points `pending_U`."""
        observations = self.observations
        models = self.models.with_fantasies(pending_U)
        use_distant_reference = False
        if observations.n_obj > 1:
            use_distant_reference = rng.random() < HypervolumeConfig.distant_reference_probability

        unverified_U = pending_U
        if not observations.has_incumbent:
            # Until there is a result in the box, a step must improve on the out-of-bounds points' projections onto it.
            projected_U = observations.cube.snap(observations.U[models.observation_groups.representative_rows])
            unverified_U = np.vstack([pending_U, projected_U])
        feasible_U = self._in_bounds_training_U if observations.is_noisy else observations.U[observations.is_feasible]
        baseline_objectives = models.predict_baseline_objectives(feasible_U, unverified_U)
        return AcquisitionFunction(models, baseline_objectives, use_distant_reference)

    def propose_point(self, rng: np.random.Generator, pending_U: Array, min_distance: float) -> Array | None:
        """Return an eligible point of the unit cube, or None. If `min_distance` is 0, it may be a replicate."""
        cube = self.observations.cube
        acquisition = self.create_acquisition(rng, pending_U)
        half_width = np.array(0.5 + GlobalStepConfig.unbounded_margin)
        region = SearchRegion.from_center(cube, np.full(cube.n_var, 0.5), half_width)
        is_eligible = partial(self.observations.is_eligible, pending_U=pending_U, min_distance=min_distance)

        shortlist = self._sample_shortlist(rng, acquisition, region)
        shortlist = shortlist[is_eligible(shortlist)]
        if not len(shortlist):
            return None
        candidates = np.array([shortlist[0], maximize_acquisition(cube, acquisition, shortlist[0], region)])
        if not cube.is_allowed(candidates).all():
            boundary_U = search_input_constraint_boundary(
                cube, rng, acquisition, shortlist, candidates, region, is_eligible
            )
            candidates = np.vstack([candidates, boundary_U])
        candidates = candidates[is_eligible(candidates)]
        values = acquisition(candidates)

        # Constraints and composite objectives give the acquisition narrow ridges, which the subproblem follows better.
        models = acquisition.models
        has_ridges = len(models.range_constraints) > 0 or isinstance(models.objective_model, CompositeModel)
        if self.observations.n_obj == 1 and has_ridges:
            options = SubproblemOptions(GlobalStepConfig.lcb_kappa, constraint_backoff=0.0)
            solution = solve_subproblem(cube, models, candidates[-1], cube.is_real, region, options)
            if is_eligible(solution[None])[0]:
                [solution_value] = acquisition(solution[None])
                if solution_value + GlobalStepConfig.subproblem_bonus > values.max():
                    return solution
        return candidates[values.argmax()]

    def _sample_shortlist(
        self, rng: np.random.Generator, acquisition: AcquisitionFunction, region: SearchRegion
    ) -> Array:
        """Return the best allowed points of two rounds of random sampling, in descending order of `acquisition`.

        The first round has uniform points and neighbours of the best observations. The second has neighbours of the
        best points of the first.
        """
        config = GlobalStepConfig
        cube = self.observations.cube
        neighbours = sample_neighbours(
            cube, rng, self._elite_U, np.array(config.neighbour_scale), config.neighbour_candidate_count
        )
        uniform_U = cube.sample_uniform(rng, config.uniform_candidate_count)
        U = region.project_points(cube, np.vstack([uniform_U, neighbours]))
        if cube.box.input_constraint:
            U = np.vstack([U, self._elite_U])  # So that some candidates are allowed.
        values = acquisition(U)
        best_U = cube.select_first_allowed(U[np.argsort(-values)], config.elite_count)
        if not len(best_U):
            return best_U

        refined_U = sample_neighbours(
            cube, rng, best_U, np.array(config.refinement_scale), config.refinement_candidate_count
        )
        refined_U = region.project_points(cube, refined_U)
        order = np.argsort(-np.append(values, acquisition(refined_U)))
        return cube.select_first_allowed(np.vstack([U, refined_U])[order], config.shortlist_size)

    @cached_property
    def _in_bounds_training_U(self) -> Array:
        """One point of each successful observation group that lies within the bounds."""
        rows = self.models.observation_groups.representative_rows
        return self.observations.U[rows[rows >= self.observations.n_out_of_bounds]]

    @cached_property
    def _elite_U(self) -> Array:
        """The points whose neighbours are sampled: the front, or the best few with extra copies of the very best.

        Under noise, the models' means determine them.
        """
        observations = self.observations
        elite_count = GlobalStepConfig.elite_count
        if observations.is_noisy and len(self._in_bounds_training_U):
            U = self._in_bounds_training_U
            prediction = self.models.predict(U)
            F = prediction.mean[:, : observations.n_obj]
            margin_violations = self.models.compute_margin_violations(prediction)
            is_feasible = margin_violations == 0
            if observations.n_obj > 1 and is_feasible.any():
                return U[is_feasible][moocore.is_nondominated(F[is_feasible])]
            order = np.lexsort((F[:, 0], margin_violations))
            return U[[order[0]] * elite_count + order[:elite_count].tolist()]

        is_feasible = observations.is_feasible
        if observations.n_obj > 1 and is_feasible.any():
            return observations.U[is_feasible][moocore.is_nondominated(observations.objectives[is_feasible])]
        if not observations.has_incumbent:
            order = np.lexsort((observations.points.f, observations.points.cv))
            return observations.cube.snap(observations.U[order[:elite_count]])
        order = np.argsort(observations.merit)
        return observations.U[[observations.best_row] * elite_count + order[:elite_count].tolist()]
