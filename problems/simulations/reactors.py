"""Burners, reformers and a steam cycle, simulated by Cantera. Temperatures are in K, and pressures in bar."""

import threading
from typing import Any, NamedTuple

import numpy as np

from .specification import DesignValues, SimulationError, SimulationOutputs, SimulationProblemSpec, import_simulator

SIMULATOR = "cantera"

_AIR = "O2:1, N2:3.76"
_AMBIENT_TEMPERATURE = 300.0
_FUEL_PRICES = {"CH4": 1.0, "H2": 1.9, "C3H8": 1.12, "CH3OH": 1.3}  # per unit of heat
_DILUENT_PRICES = {"N2": 0.5, "H2O": 0.35, "CO2": 0.8}

_thread_cache = threading.local()


def get_gas(mechanism: str = "gri30.yaml") -> Any:
    """Return this thread's Cantera `Solution` for `mechanism`.

    It is cached, since loading takes longer than a simulation. So each simulation must set its complete state.
    """
    gas_by_mechanism = vars(_thread_cache)
    if mechanism not in gas_by_mechanism:
        gas_by_mechanism[mechanism] = import_simulator(SIMULATOR).Solution(mechanism, transport_model=None)
    return gas_by_mechanism[mechanism]


def _simulate_combustion(x: DesignValues, fuel: str, diluent: str, pressure_bar: float) -> Any:
    """Return the gas at equilibrium after adiabatic combustion of `fuel` in air at constant pressure."""
    gas = get_gas()
    gas.set_equivalence_ratio(x["equivalence"], fuel, _AIR, diluent=diluent, fraction={"diluent": x["dilution"]})
    gas.TP = x["preheat"], 1e5 * pressure_bar
    gas.equilibrate("HP")
    return gas


def _get_ppm(gas: Any, species: str) -> float:
    """Return the mole fraction of `species` in `gas`, in parts per million."""
    return 1e6 * float(gas.X[gas.species_index(species)])


class _ReformerOutputs(NamedTuple):
    """The products and the heat input of a reformer, per mole of methane."""

    hydrogen: float  # mol
    carbon_monoxide: float  # mol
    heat: float  # kJ


def _simulate_reformer(x: DesignValues) -> _ReformerOutputs:
    """Return the outputs of reforming methane with steam and oxygen, at chemical equilibrium."""
    gas = get_gas()
    feed = {"CH4": 1, "H2O": x["steam"], "O2": x["oxygen"]}
    gas.TPX = _AMBIENT_TEMPERATURE, 1e5 * x["pressure"], feed
    mass = gas.mean_molecular_weight * sum(feed.values())
    feed_enthalpy = gas.enthalpy_mass
    gas.TP = x["temperature"], gas.P
    gas.equilibrate("TP")
    moles = mass / gas.mean_molecular_weight * gas.X
    # The second term is the water's heat of vaporization.
    heat = mass * (gas.enthalpy_mass - feed_enthalpy) / 1e6 + 44 * x["steam"]
    return _ReformerOutputs(moles[gas.species_index("H2")], moles[gas.species_index("CO")], heat)


def reformer_profit(x: DesignValues) -> SimulationOutputs:
    """Return the negated profit of a pilot plant that makes hydrogen from methane. Its spec adds measurement noise."""
    hydrogen, carbon_monoxide, heat = _simulate_reformer(x)
    compression_cost = 0.06 * hydrogen * np.log(40 / x["pressure"])
    wear_cost = 0.1 * np.exp((x["temperature"] - 1150) / 70)
    profit = hydrogen + 0.6 * carbon_monoxide - 0.002 * max(heat, 0) - 0.3 * x["oxygen"] - compression_cost - wear_cost
    return SimulationOutputs(-profit)


def reformer_trade_off(x: DesignValues) -> SimulationOutputs:
    """Return a reformer's objectives (-hydrogen, heat, CO), with a lower bound on the hydrogen."""
    hydrogen, carbon_monoxide, heat = _simulate_reformer(x)
    return SimulationOutputs([-hydrogen, heat, carbon_monoxide], [1.5 - hydrogen])


def gas_turbine(x: DesignValues) -> SimulationOutputs:
    """Return a combustor's NO in ppm, with a range for the turbine inlet temperature, and bounds on CO and O2."""
    fuel = f"CH4:{1 - x['hydrogen']}, H2:{x['hydrogen']}"
    flue_gas = "CO2:1, H2O:2, N2:7.52"
    gas = _simulate_combustion(x, fuel, flue_gas, x["pressure"])
    inequalities = [1880 - gas.T, gas.T - 1920, _get_ppm(gas, "CO") - 25, 2.5 - _get_ppm(gas, "O2") / 1e4]
    return SimulationOutputs(_get_ppm(gas, "NO"), inequalities)


def furnace(x: DesignValues) -> SimulationOutputs:
    """Return the cost of heat above 1400 K for a choice of fuel and diluent, with constraints on NO and CO."""
    gas = _simulate_combustion(x, x["fuel"], x["diluent"], 1)
    useful_heat_fraction = max(gas.T - 1400, 10) / (gas.T - x["preheat"])
    price = _FUEL_PRICES[x["fuel"]] + _DILUENT_PRICES[x["diluent"]] * x["dilution"] + (x["preheat"] / 900) ** 3
    inequalities = [_get_ppm(gas, "NO") - 1200, _get_ppm(gas, "CO") - 900]
    return SimulationOutputs(price / useful_heat_fraction, inequalities)


def steam_cycle(x: DesignValues) -> SimulationOutputs:
    """Return the negated efficiency of a Rankine cycle with reheat.

    The constraints bound the steam quality of the exhaust and the boiler's outlet temperature. The simulation fails
    outside the range of the steam tables.
    """
    cantera = import_simulator(SIMULATOR)
    water = cantera.Water()

    def expand_steam(pressure_bar: float) -> float:
        """Expand `water` in a turbine to `pressure_bar`, and return the specific work."""
        inlet_enthalpy = water.h
        water.SP = water.s, 1e5 * pressure_bar
        water.HP = inlet_enthalpy - 0.88 * (inlet_enthalpy - water.h), 1e5 * pressure_bar
        return inlet_enthalpy - water.h

    try:
        water.PQ = 1e5 * x["condenser"], 0
        pump_work = water.v * 1e5 * (x["boiler"] - x["condenser"]) / 0.8
        feed_enthalpy = water.h + pump_work
        water.PQ = 1e5 * x["boiler"], 1  # saturated steam in the drum, which requires a subcritical pressure
        water.TP = water.T + x["superheat"], water.P
        heat = water.h - feed_enthalpy
        boiler_temperature = water.T
        work = expand_steam(x["reheater"]) - pump_work
        reheater_inlet_enthalpy = water.h
        water.TP = x["reheat"], 1e5 * x["reheater"]
        heat += water.h - reheater_inlet_enthalpy
        work += expand_steam(x["condenser"])
    except cantera.CanteraError:
        raise SimulationError from None
    return SimulationOutputs(-work / heat, [0.92 - water.Q, boiler_temperature - 840])


def igniter(x: DesignValues) -> SimulationOutputs:
    """Return the running cost of igniting hydrogen, plus the ignition delay in ms.

    The simulation fails if the mixture does not ignite within 2 ms.
    """
    cantera = import_simulator(SIMULATOR)
    gas = get_gas("h2o2.yaml")
    gas.set_equivalence_ratio(x["equivalence"], "H2", _AIR, diluent="H2O", fraction={"diluent": x["steam"]})
    gas.TP = x["temperature"], 1e5 * x["pressure"]
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    network.rtol = 1e-5
    while x["temperature"] + 200 > reactor.T:
        if network.step() > 2e-3:
            raise SimulationError
    running_cost = (
        (x["temperature"] - 800) / 100 + 0.8 * x["equivalence"] - 4 * x["steam"] - 0.3 * np.log(x["pressure"])
    )
    return SimulationOutputs(running_cost + 1e3 * network.time)


REFORMER_VARIABLES = {"temperature": (750, 1300), "pressure": (2, 35), "steam": (1, 6), "oxygen": (0, 0.7)}

SPECS = [
    SimulationProblemSpec(reformer_profit, "unconstrained", REFORMER_VARIABLES, noise_std=0.03),
    SimulationProblemSpec(
        gas_turbine,
        "constrained",
        {"equivalence": (0.35, 1), "dilution": (0.01, 0.5), "preheat": (500, 850), "pressure": (5, 30)}
        | {"hydrogen": (0, 0.6)},
        n_ieq_constr=4,
        significant_digits=6,
    ),
    SimulationProblemSpec(
        furnace,
        "discrete",
        {"fuel": list(_FUEL_PRICES), "diluent": list(_DILUENT_PRICES)}
        | {"equivalence": (0.5, 1.1), "dilution": (0.01, 0.4), "preheat": (300, 900)},
        n_ieq_constr=2,
    ),
    SimulationProblemSpec(
        steam_cycle,
        "failing",
        {"boiler": (40, 320), "superheat": (20, 320), "reheater": (2, 38), "reheat": (600, 840)}
        | {"condenser": (0.04, 0.5)},
        n_ieq_constr=2,
    ),
    SimulationProblemSpec(
        igniter,
        "failing",
        {"temperature": (820, 1150), "pressure": (0.5, 8), "equivalence": (0.15, 1.2), "steam": (0.001, 0.3)},
        significant_digits=5,
    ),
    SimulationProblemSpec(reformer_trade_off, "fronts", REFORMER_VARIABLES, n_obj=3, n_ieq_constr=1, held_out=True),
]
