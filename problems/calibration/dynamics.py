"""Fits of ordinary differential equations, which SciPy's LSODA integrates."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..base import Array
from ..simulations.specification import DesignValues, SimulationError, get_numbered_values, import_simulator
from .specification import (
    CurveOutputs,
    CurveParameter,
    CurveProblemSpec,
    MeasurementNoise,
    create_log_parameter,
    create_numbered_parameters,
)

SIMULATOR = "scipy.integrate"

_DRUG_HOURS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48])
_POPULATION_YEARS = np.arange(1.0, 21)
_EPIDEMIC_DAYS = np.arange(3.0, 91, 3)
_FERMENTER_TIMES = np.arange(2.0, 31, 2)
_HOUSE_HOURS = np.arange(1.0, 49)
_RUNAWAY_MINUTES = np.arange(2.0, 61, 2)
_OSCILLATOR_SECONDS = np.arange(0.2, 12.1, 0.2)
_PATHWAY_TIMES = np.geomspace(0.2, 30, 14)


def _integrate_ode(
    compute_derivatives: Callable[[Array, float], ArrayLike], initial_state: ArrayLike, times: Array
) -> Array:
    """Integrate an ODE from time 0, and return its states at `times` with shape (n_states, len(times)).

    Raise `SimulationError` if the integration fails.
    """
    odeint = import_simulator(SIMULATOR).odeint
    states, solver_info = odeint(
        compute_derivatives, initial_state, [0, *times], rtol=1e-8, atol=1e-10, full_output=True
    )
    if "successful" not in solver_info["message"]:
        raise SimulationError
    return states[1:].T


def drug(x: DesignValues) -> CurveOutputs:
    """Return the blood concentration of an oral drug, in a two-compartment model with saturable clearance."""

    def compute_derivatives(amounts: Array, _: float) -> list[float]:
        gut, blood, tissue = amounts
        concentration = blood / x["volume"]
        exchange_rate = x["flow"] * (blood / x["volume"] - tissue / x["tissue"])
        elimination_rate = x["capacity"] * concentration / (x["half_level"] + abs(concentration))
        return [-x["uptake"] * gut, x["uptake"] * gut - elimination_rate - exchange_rate, exchange_rate]

    _, blood_amounts, _ = _integrate_ode(compute_derivatives, [500, 0, 0], _DRUG_HOURS)
    return {"level": blood_amounts / x["volume"]}


def predator_and_prey(x: DesignValues) -> CurveOutputs:
    """Return the two populations of the Lotka-Volterra model. Each wrong number of cycles is a local optimum."""

    def compute_derivatives(log_populations: Array, _: float) -> list[float]:
        prey, predators = np.exp(log_populations)
        return [x["birth"] - x["predation"] * predators, x["growth"] * prey - x["death"]]

    initial_state = np.log([x["prey_at_start"], x["predators_at_start"]])
    prey, predators = np.exp(_integrate_ode(compute_derivatives, initial_state, _POPULATION_YEARS))
    return {"prey": prey, "predators": predators}


def epidemic(x: DesignValues) -> CurveOutputs:
    """Return the reported cases per day of an SEIR model with a population of 100,000.

    The incubation period and the duration of the illness are poorly identifiable from these data.
    """

    def compute_derivatives(compartments: Array, _: float) -> list[float]:
        susceptible, exposed, infectious = compartments
        infection_rate = x["contacts"] * susceptible * infectious / 1e5
        onset_rate = exposed / x["incubation"]
        return [-infection_rate, infection_rate - onset_rate, onset_rate - infectious / x["illness"]]

    _, exposed, _ = _integrate_ode(compute_derivatives, [1e5, x["seed"], 0], _EPIDEMIC_DAYS)
    return {"cases": x["reported"] * exposed / x["incubation"]}


def fermenter(x: DesignValues) -> CurveOutputs:
    """Return the cells, sugar and product of a batch fermenter, by Monod kinetics with product inhibition."""

    def compute_derivatives(state: Array, _: float) -> list[float]:
        cells, sugar, product = np.maximum(state, 0)
        growth = x["rate"] * sugar / (x["half_sugar"] + sugar) / (1 + product / x["inhibition"]) * cells
        return [growth - x["decay"] * cells, -growth / x["cell_yield"], x["product_yield"] * growth]

    cells, sugar, product = _integrate_ode(compute_derivatives, [x["inoculum"], 40, 0], _FERMENTER_TIMES)
    return {"cells": cells, "sugar": sugar, "product": product}


def house(x: DesignValues) -> CurveOutputs:
    """Return the temperatures of a room and its radiator over two days, in a network of three heat capacities."""

    def compute_derivatives(temperatures: Array, hour: float) -> list[float]:
        radiator, room, wall = temperatures
        outdoor_temperature = 4 - 5 * np.cos(np.pi * (hour - 3) / 12)
        irradiance = np.sin(np.pi * hour / 24) ** 6
        heating = 3 + 3 * np.tanh(3 * np.sin(np.pi * hour / 5))
        radiator_to_room = (radiator - room) / x["to_room"]
        room_to_wall = (room - wall) / x["to_wall"]
        draught_loss = (room - outdoor_temperature) / x["draught"]
        return [
            (heating - radiator_to_room) / x["of_radiator"],
            (radiator_to_room - room_to_wall - draught_loss + x["window"] * irradiance) / x["of_room"],
            (room_to_wall - (wall - outdoor_temperature) / x["insulation"]) / x["of_wall"],
        ]

    radiator, room, _ = _integrate_ode(compute_derivatives, [25, 19, x["wall_at_start"]], _HOUSE_HOURS)
    return {"radiator": radiator, "room": room}


def runaway(x: DesignValues) -> CurveOutputs:
    """Return the temperature in K of a cooled exothermic reaction. The simulation fails on thermal runaway."""

    def compute_derivatives(state: Array, _: float) -> list[float]:
        reactant, temperature = state
        if temperature > 400:
            raise SimulationError
        rate_constant = x["rate"] * np.exp(x["activation"] * (1 / 330 - 1 / temperature))
        reaction_rate = rate_constant * max(reactant, 0) ** x["order"]
        return [-reaction_rate, x["heat"] * reaction_rate - x["cooling"] * (temperature - 330)]

    _, temperatures = _integrate_ode(compute_derivatives, [1, 325], _RUNAWAY_MINUTES)
    return {"temperature": temperatures}


def oscillator(x: DesignValues) -> CurveOutputs:
    """Return the free response of a damped Duffing oscillator. Each wrong number of cycles is a local optimum."""

    def compute_derivatives(state: Array, _: float) -> list[float]:
        position, velocity = state
        return [velocity, -x["damping"] * velocity - x["stiffness"] * position - x["stiffening"] * position**3]

    positions, _ = _integrate_ode(compute_derivatives, [1, 0], _OSCILLATOR_SECONDS)
    return {"place": positions}


def pathway(x: DesignValues) -> CurveOutputs:
    """Return the amounts of four species after a pulse into a chain of six reversible enzyme reactions."""
    forward = get_numbered_values(x, "forward")
    backward = get_numbered_values(x, "backward")
    leak, drain = get_numbered_values(x, "loss")

    def compute_derivatives(amounts: Array, _: float) -> Array:
        saturated_amounts = amounts / (1 + np.abs(amounts) / x["saturation"])
        fluxes = forward * saturated_amounts[:-1] - backward * saturated_amounts[1:]
        return np.append(0, fluxes) - np.append(fluxes, 0) - amounts * [0, 0, leak, 0, 0, 0, drain]

    initial_state = [1, *[0] * 6]
    states = _integrate_ode(compute_derivatives, initial_state, _PATHWAY_TIMES)
    return dict(zip(["first", "third", "fifth", "last"], states[::2]))


SPECS = [
    CurveProblemSpec(
        drug,
        SIMULATOR,
        {
            "uptake": create_log_parameter(0.1, 10, 1.6),
            "volume": create_log_parameter(2, 200, 14),
            "tissue": create_log_parameter(5, 500, 75),
            "flow": create_log_parameter(0.3, 50, 7),
            "capacity": create_log_parameter(2, 500, 45),
            "half_level": create_log_parameter(0.3, 50, 9),
        },
        {"level": MeasurementNoise(0.01, 0.03)},
        x_values=_DRUG_HOURS,
    ),
    CurveProblemSpec(
        predator_and_prey,
        SIMULATOR,
        {
            "birth": CurveParameter(0.1, 1.5, 0.55),
            "predation": create_log_parameter(0.005, 0.2, 0.028),
            "death": CurveParameter(0.1, 1.5, 0.85),
            "growth": create_log_parameter(0.005, 0.2, 0.026),
            "prey_at_start": CurveParameter(10, 60, 30),
            "predators_at_start": CurveParameter(1, 15, 4),
        },
        dict.fromkeys(["prey", "predators"], MeasurementNoise(1.0, 0.05)),
        x_values=_POPULATION_YEARS,
    ),
    CurveProblemSpec(
        epidemic,
        SIMULATOR,
        {
            "contacts": CurveParameter(0.1, 2, 0.62),
            "incubation": CurveParameter(1, 12, 4.5),
            "illness": CurveParameter(1, 15, 5.0),
            "seed": create_log_parameter(1, 1000, 25),
            "reported": CurveParameter(0.05, 1, 0.3),
        },
        {"cases": MeasurementNoise(2.0, 0.05)},
        x_values=_EPIDEMIC_DAYS,
        held_out=True,
    ),
    CurveProblemSpec(
        fermenter,
        SIMULATOR,
        {
            "rate": CurveParameter(0.05, 1, 0.38),
            "half_sugar": create_log_parameter(0.1, 30, 3),
            "inhibition": create_log_parameter(1, 200, 18),
            "decay": CurveParameter(0, 0.1, 0.015),
            "cell_yield": CurveParameter(0.05, 0.6, 0.2),
            "product_yield": CurveParameter(0.5, 5, 2.1),
            "inoculum": create_log_parameter(0.01, 1, 0.06),
        },
        {
            "cells": MeasurementNoise(0.05, 0.03, missing_probability=0.2),
            "sugar": MeasurementNoise(0.5),
            "product": MeasurementNoise(0.3, missing_probability=0.3),
        },
        x_values=_FERMENTER_TIMES,
        significant_digits=6,
    ),
    CurveProblemSpec(
        house,
        SIMULATOR,
        {
            "of_radiator": create_log_parameter(0.02, 2, 0.3),
            "of_room": create_log_parameter(0.2, 20, 1.4),
            "of_wall": create_log_parameter(2, 200, 14),
            "to_room": create_log_parameter(0.5, 20, 5),
            "to_wall": create_log_parameter(0.1, 10, 0.6),
            "insulation": create_log_parameter(1, 50, 6),
            "draught": create_log_parameter(3, 100, 15),
            "window": CurveParameter(0, 5, 1.2),
            "wall_at_start": CurveParameter(10, 25, 16.5),
        },
        {"radiator": MeasurementNoise(0.3), "room": MeasurementNoise(0.1)},
        x_values=_HOUSE_HOURS,
        held_out=True,
    ),
    CurveProblemSpec(
        runaway,
        SIMULATOR,
        {
            "rate": create_log_parameter(0.003, 0.1, 0.025),
            "activation": CurveParameter(4000, 12000, 7500),
            "order": CurveParameter(0.5, 2.5, 1.2),
            "heat": CurveParameter(30, 200, 130),
            "cooling": create_log_parameter(0.05, 1, 0.2),
        },
        {"temperature": MeasurementNoise(0.15)},
        x_values=_RUNAWAY_MINUTES,
    ),
    CurveProblemSpec(
        oscillator,
        SIMULATOR,
        {
            "damping": create_log_parameter(0.02, 2, 0.22),
            "stiffness": CurveParameter(1, 40, 8.5),
            "stiffening": CurveParameter(0, 15, 4),
        },
        {"place": MeasurementNoise(0.02)},
        x_values=_OSCILLATOR_SECONDS,
        held_out=True,
    ),
    CurveProblemSpec(
        pathway,
        SIMULATOR,
        create_numbered_parameters("forward", [2.1, 0.9, 1.6, 3.2, 0.7, 1.3], create_log_parameter(0.1, 20))
        | create_numbered_parameters("backward", [0.5, 0.2, 0.8, 1.1, 0.15, 0.3], create_log_parameter(0.02, 5))
        | create_numbered_parameters("loss", [0.12, 0.08], create_log_parameter(0.005, 1))
        | {"saturation": create_log_parameter(0.1, 10, 0.7)},
        dict.fromkeys(["first", "third", "fifth", "last"], MeasurementNoise(0.001, 0.02)),
        x_values=_PATHWAY_TIMES,
    ),
]
