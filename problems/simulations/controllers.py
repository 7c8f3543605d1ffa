"""Feedback loops, simulated by python-control."""

from typing import Any

import numpy as np

from .specification import (
    DesignValues,
    OrdinalDomain,
    SimulationError,
    SimulationOutputs,
    SimulationProblemSpec,
    import_simulator,
)

SIMULATOR = "control"


def create_transfer_function(*factors: tuple[Any, Any]) -> Any:
    """Return the transfer function that is the product of `factors`, each a (numerator, denominator) pair."""
    numerator = np.ones(1)
    denominator = np.ones(1)
    for factor_numerator, factor_denominator in factors:
        numerator = np.polymul(numerator, factor_numerator)
        denominator = np.polymul(denominator, factor_denominator)
    return import_simulator(SIMULATOR).tf(numerator, denominator)


def compute_pid_coefficients(kp: float, ki: float, kd: float, filter_time: float) -> tuple[Any, Any]:
    """Return the (numerator, denominator) of the PID controller kp + ki / s + kd s / (filter_time s + 1)."""
    numerator = [kd + kp * filter_time, kp + ki * filter_time, ki]
    return numerator, [filter_time, 1, 0]


def oven_pid(x: DesignValues) -> SimulationOutputs:
    """Return the time-weighted absolute error of the step response of a plant with dead time.

    An unstable loop gives very large values.
    """
    control = import_simulator(SIMULATOR)
    times = np.linspace(0, 40, 81)
    controller = compute_pid_coefficients(x["kp"], x["ki"], x["kd"], filter_time=0.2)
    plant = [1], [4, 5, 1]
    dead_time = control.pade(1.5, 2)
    open_loop = create_transfer_function(controller, plant, dead_time)
    response = control.step_response(control.feedback(open_loop), times).outputs
    return SimulationOutputs(np.mean(times * np.abs(1 - response)))


def servo_loop(x: DesignValues) -> SimulationOutputs:
    """Return the tracking error of a drive with a resonance, as its mean sensitivity at low frequencies.

    The constraints bound the real parts of the poles, the peak sensitivity, and the high-frequency (noise) gain.
    """
    control = import_simulator(SIMULATOR)
    frequencies = np.geomspace(0.3, 300, 90)
    lead = [x["gain"] / x["zero"], x["gain"]], [1 / x["pole"], 1]
    notch = [1, 2 * x["depth"] * x["notch"], x["notch"] ** 2], [1, 1.4 * x["notch"], x["notch"] ** 2]
    plant = [10 * 45**2], np.polymul([1, 2, 0], [1, 2.7, 45**2])
    open_loop = create_transfer_function(lead, notch, plant)
    sensitivity = np.abs(1 / (1 + open_loop(1j * frequencies)))
    spectral_abscissa = control.feedback(open_loop).poles().real.max()
    inequalities = [spectral_abscissa + 0.5, sensitivity.max() - 1.5, x["gain"] * x["pole"] / x["zero"] - 150]
    return SimulationOutputs(sensitivity[frequencies < 3].mean(), inequalities)


def sampled_pid(x: DesignValues) -> SimulationOutputs:
    """Return the integrated absolute error of a digital loop, plus a penalty for a short sampling period.

    The constraints bound the magnitudes of the poles, and the overshoot.
    """
    control = import_simulator(SIMULATOR)
    period = x["period"]
    plant = control.sample_system(create_transfer_function(([1], [0.5, 1.5, 1]), ([1], [0.2, 1])), period)
    pid_coefficients = compute_pid_coefficients(x["kp"], x["ki"], x["kd"], filter_time=0.15)
    continuous_controller = create_transfer_function(pid_coefficients)
    controller = control.sample_system(continuous_controller, period, x["method"])
    closed_loop = control.feedback(plant * controller)
    times = period * np.arange(round(8 / period))
    response = np.clip(control.step_response(closed_loop, times).outputs, -10, 10)
    error = period * np.abs(1 - response).sum()
    inequalities = [np.abs(closed_loop.poles()).max() - 0.999, response.max() - 1.05]
    return SimulationOutputs(error + 0.02 / period, inequalities)


def pendulum(x: DesignValues) -> SimulationOutputs:
    """Return the H2 norm from a disturbance to the state and the control force of a pendulum on a cart.

    The system is dx/dt = A x + B u, with the state feedback u = K x and the output C x. The simulation fails if the
    loop is unstable.
    """
    control = import_simulator(SIMULATOR)
    A = np.array([[0, 1, 0, 0], [0, -0.2, -2.0, 0], [0, 0, 0, 1], [0, 0.4, 23.6, 0]])
    B = np.array([[0], [1.0], [0], [-2.0]])
    K = np.array([[x["position"], x["speed"], x["angle"], x["spin"]]])
    C = np.vstack([np.diag([3, 0, 5, 0]), 0.3 * K])
    disturbance = [[0], [0], [0], [1]]
    closed_loop = control.ss(A + B @ K, disturbance, C, 0)
    h2_norm = control.norm(closed_loop, 2, print_warning=False)
    if not np.isfinite(h2_norm):
        raise SimulationError
    return SimulationOutputs(h2_norm)


def crane(x: DesignValues) -> SimulationOutputs:
    """Return a weighted sum of the settling time, the rise time and the overshoot of a crane's swinging load.

    The simulation fails if the response does not settle.
    """
    control = import_simulator(SIMULATOR)
    times = np.linspace(0, 40, 161)
    sway_polynomial = [1, 0.08, 4.0]
    # The sway angle is fed back to the trolley's drive, which damps it.
    plant = [4.0], np.polyadd(np.polymul([0.5, 1, 0], sway_polynomial), [x["sway_rate"], x["sway"], 0, 0])
    controller = compute_pid_coefficients(x["kp"], 0, x["kd"], filter_time=0.1)
    closed_loop = control.feedback(create_transfer_function(controller, plant).minreal())
    try:
        step_metrics = control.step_info(closed_loop, times, SettlingTimeThreshold=0.03)
    except IndexError:  # the response never reaches the rise-time threshold
        raise SimulationError from None
    if np.isnan(step_metrics["SettlingTime"]):
        raise SimulationError
    return SimulationOutputs(step_metrics["SettlingTime"] + step_metrics["RiseTime"] + 0.2 * step_metrics["Overshoot"])


def suspension(x: DesignValues) -> SimulationOutputs:
    """Return the RMS body acceleration, tyre load and suspension travel of a quarter car on a rough road."""
    control = import_simulator(SIMULATOR)
    body_mass = 320.0  # kg
    wheel_mass = 42.0  # kg
    tyre_stiffness = x["tyre"]  # N/m
    # The state is the suspension travel, the body's velocity, the tyre's deflection and the wheel's velocity.
    strut_force = np.array([-x["spring"], -x["damper"], 0, x["damper"]])
    body_acceleration = (strut_force - [0, x["skyhook"], 0, 0]) / body_mass
    wheel_acceleration = (-strut_force + [0, x["skyhook"], -tyre_stiffness, 0]) / wheel_mass
    A = np.array([[0, 1, 0, -1], body_acceleration, [0, 0, 0, 1], wheel_acceleration])
    B = np.array([[0], [0], [-1.0], [0]])
    covariance = control.lyap(A, 2e-4 * B @ B.T)
    C = np.array([body_acceleration, [0, 0, tyre_stiffness, 0], [1000, 0, 0, 0]])
    return SimulationOutputs(np.sqrt(np.diag(C @ covariance @ C.T)))


SPECS = [
    SimulationProblemSpec(
        oven_pid, "unconstrained", {"kp": (0.01, 10), "ki": (0.001, 10), "kd": (0, 10)}, significant_digits=6
    ),
    SimulationProblemSpec(
        servo_loop,
        "constrained",
        {"gain": (0.5, 40), "zero": (1, 20), "pole": (10, 200), "notch": (20, 80), "depth": (0.01, 0.5)},
        n_ieq_constr=3,
        held_out=True,
    ),
    SimulationProblemSpec(
        sampled_pid,
        "discrete",
        {
            "period": OrdinalDomain([0.05, 0.08, 0.1, 0.125, 0.2, 0.25, 0.4, 0.5]),
            "method": ["euler", "bilinear", "backward_diff", "zoh"],
            "kp": (0.1, 8),
            "ki": (0.1, 6),
            "kd": (0, 3),
        },
        n_ieq_constr=2,
        held_out=True,
    ),
    SimulationProblemSpec(
        pendulum, "failing", {"position": (0, 40), "speed": (0, 40), "angle": (0, 120), "spin": (0, 25)}
    ),
    SimulationProblemSpec(
        crane,
        "failing",
        {"kp": (0.05, 2), "kd": (0, 2), "sway": (0, 6), "sway_rate": (0, 3)},
        significant_digits=4,
        held_out=True,
    ),
    SimulationProblemSpec(
        suspension,
        "fronts",
        {"spring": (8e3, 6e4), "damper": (300, 5000), "skyhook": (0, 4000), "tyre": (1.5e5, 2.6e5)},
        n_obj=3,
    ),
]
