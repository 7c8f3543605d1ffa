"""The mechanical designs that need a model: two gear trains, a linkage and two finite-element structures."""

import cmath
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import fminbound

from ..base import Array
from .specification import RealWorldOutputs

BLANK_THICKNESSES = (3.175, 5.715, 8.255, 12.7)  # of the gears of RC26, mm
_MAX_STROKE = 99.9999  # of the actuator of RC24, mm


def compute_triangle_angle(first_side: Array, second_side: Array, opposite_side: Array) -> Array:
    """Return the angle in radians between two sides of a triangle, or NaN if the three lengths form no triangle."""
    return np.arccos((first_side**2 + second_side**2 - opposite_side**2) / (2 * first_side * second_side))


def planetary_gears(*columns: Array) -> RealWorldOutputs:
    """Return the largest error of the three gear ratios of a planetary gear train (RC22), and its constraints."""
    n1, n2, n3, n4, n5, n6, planet_count, module1, module2 = columns
    ratio_errors = [
        n6 / n4 - 3.11,
        n6 * (n1 * n3 + n2 * n4) / (n1 * n3 * (n6 - n4)) - 1.84,
        3.11 - n2 * n6 / (n1 * n3),
    ]
    ring = n6 - n3
    sun = n4 + n5
    spacing = np.sin(np.pi / planet_count)
    angle = compute_triangle_angle(ring, sun, n3 + n5)
    squared_gap = ring**2 + sun**2 - 2 * ring * sun * np.cos(2 * np.pi / planet_count - angle)
    inequalities = [
        module2 * (n6 + 2.5) - 220,
        module1 * (n1 + 2 * n2 + 2) - 220,
        module2 * (n4 + 2 * n5 + 2) - 220,
        np.abs(module1 * (n1 + n2) - module2 * ring) - module1 - module2,
        n2 + 2.5 - (n1 + n2) * spacing,
        n3 + 2.5 - ring * spacing,
        n5 + 2.5 - sun * spacing,
        np.where(np.isnan(angle), 1e6, (n3 + n5 + 2.5) ** 2 - squared_gap),
        2 * n3 + n4 + 5 - n6,
        2 * n5 + n4 + 5 - n6,
    ]
    return RealWorldOutputs(np.max(ratio_errors, axis=0), inequalities, [np.fmod(n6 - n4, planet_count)])


def gear_box(*columns: Array) -> RealWorldOutputs:
    """Return the weight and the constraints of a four-stage gear box (RC26). The arrays have one row per stage."""
    X = np.array(columns)
    pinion_teeth = X[0:8:2]
    gear_teeth = X[1:8:2]
    thickness = X[8:12]
    x = X[12:17]
    y = X[17:22]
    total_teeth = pinion_teeth + gear_teeth
    distance = np.sqrt((x[1:] - x[0]) ** 2 + (y[1:] - y[0]) ** 2)
    weight = np.pi / 1000 * (thickness * distance**2 * (pinion_teeth**2 + gear_teeth**2) / total_teeth**2).sum(axis=0)

    speeds = 5000 * np.cumprod(np.vstack([np.ones_like(weight), pinion_teeth / gear_teeth]), axis=0)  # rpm
    load = 366000 / (np.pi * speeds[:4]) + 2 * distance * pinion_teeth / total_teeth
    bending = load * total_teeth**2 / (4 * thickness * distance**2 * pinion_teeth)
    # The pressure angle is 20 degrees.
    sine = math.sin(math.radians(20))
    cosine = math.cos(math.radians(20))
    design_power = 55.9 * 1.5 * 1.6  # the input power times the overload and mounting factors
    contact = sum(teeth * np.sqrt(sine**2 / 4 + 1 / teeth + 1 / teeth**2) for teeth in (pinion_teeth, gear_teeth))
    inequalities = [
        bending - 2090 * 0.2 / (0.0167 * design_power),
        bending * total_teeth / (gear_teeth * pinion_teeth)
        - (3290 / 464) ** 2 * sine * cosine / (0.0334 * design_power),
        1.4 * np.pi * cosine - contact + sine * total_teeth / 2,
        25.4 - 2 * distance * pinion_teeth / total_teeth,
        25.4 - 2 * distance * gear_teeth / total_teeth,
    ]
    # Each wheel must fit in the housing.
    for wheel_teeth, position_indices in ((pinion_teeth, [0, 2, 3, 4]), (gear_teeth, [1, 2, 3, 4])):
        radius = (wheel_teeth + 2) * distance / total_teeth
        for coordinates in (x, y):
            inequalities += [coordinates[position_indices] + radius - 127, radius - coordinates[position_indices]]
    inequalities += _compute_pitch_constraints(pinion_teeth, gear_teeth, thickness, distance)
    G = np.vstack([*inequalities, 245 - speeds[4], speeds[4] - 255])
    return RealWorldOutputs(weight, list(np.where(np.isinf(G), 1e6, G)))


def _compute_pitch_constraints(
    pinion_teeth: Array, gear_teeth: Array, thickness: Array, distance: Array
) -> list[Array]:
    """Return the lower and upper constraints on the teeth per centre distance, for each blank thickness.

    Each constraint is multiplied by a selector, a polynomial in `thickness` that is 0 for the other blanks.
    """
    offsets = [thickness - blank for blank in BLANK_THICKNESSES]
    selectors = [(-1) ** (i + 1) * math.prod(offsets[:i] + offsets[i + 1 :]) for i in range(4)]
    total_teeth = pinion_teeth + gear_teeth
    misindexed_teeth = pinion_teeth[[0, 1, 1, 2]] + gear_teeth  # the reference implementation's indices in g79 and g80
    min_factors = (0.945, 0.646, 0.504, 0)
    lower_constraints = [
        (factor * distance - total_teeth) * selector for factor, selector in zip(min_factors, selectors)
    ]
    max_factors = (1.812, 0.945, 0.646, 0.504)
    tooth_counts = (total_teeth, total_teeth, misindexed_teeth, total_teeth)
    upper_constraints = [
        (count - factor * distance) * selector for factor, count, selector in zip(max_factors, tooth_counts, selectors)
    ]
    return lower_constraints + upper_constraints


def gripper(a: Array, b: Array, c: Array, e: Array, f: Array, length: Array, delta: Array) -> RealWorldOutputs:
    """Return the range of the gripping force of a robot gripper (RC24), and the constraints on its linkage."""

    def compute_opening(stroke: float) -> Array:
        beta = compute_triangle_angle(b, np.hypot(length - stroke, e), a) - np.arctan(e / (length - stroke))
        return 2 * (e + f + c * np.sin(beta + delta))

    closed_opening = compute_opening(_MAX_STROKE)
    full_opening = compute_opening(0)
    inequalities = [
        closed_opening - 50,
        -closed_opening,
        100 - full_opening,
        full_opening - 150,
        length**2 + e**2 - (a + b) ** 2,
        b**2 - (a - e) ** 2 - (length - _MAX_STROKE) ** 2,
        _MAX_STROKE - length,
    ]
    linkages = np.column_stack([a, b, c, e, length]).tolist()
    force_ranges = np.array([_compute_force_range(*linkage) for linkage in linkages])
    inequalities = [np.where(np.isnan(inequality), 1e4, inequality) for inequality in inequalities]
    return RealWorldOutputs(force_ranges, inequalities)


def _compute_force_range(a: float, b: float, c: float, e: float, length: float) -> float:
    """Return the maximum minus the minimum gripping force over the stroke.

    As in the reference implementation, each extremum comes from a local search.
    """

    def compute_force(stroke: float) -> complex:
        axial_distance = length - float(stroke)
        diagonal = math.hypot(axial_distance, e)
        alpha = cmath.acos((a**2 + diagonal**2 - b**2) / (2 * a * diagonal))
        beta = cmath.acos((b**2 + diagonal**2 - a**2) / (2 * b * diagonal))
        return 100 * b * cmath.sin(alpha + beta) / (2 * c * cmath.cos(alpha + math.atan(e / axial_distance)))

    try:
        min_force_stroke = fminbound(lambda stroke: compute_force(stroke).real, 0, _MAX_STROKE, xtol=1e-4, disp=0)
        max_force_stroke = fminbound(lambda stroke: -compute_force(stroke).real, 0, _MAX_STROKE, xtol=1e-4, disp=0)
        min_force = compute_force(min_force_stroke)
        max_force = compute_force(max_force_stroke)
    except ZeroDivisionError, OverflowError:  # for a point outside the bounds
        return math.nan
    force_range = max_force - min_force
    return 1e4 if force_range.imag else force_range.real  # a complex force means that the links cannot meet


class _TrussModel(NamedTuple):
    """The bars of RC27. The matrices are per unit of area, on the eight degrees of freedom of the free nodes."""

    lengths: Array  # shape (10,)
    stiffness: Array  # shape (10, 8, 8)
    mass: Array  # shape (10, 8, 8)


@cache
def _build_truss_model() -> _TrussModel:
    nodes = 9.144 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = [(2, 4), (0, 2), (3, 5), (1, 3), (2, 3), (0, 1), (3, 4), (2, 5), (1, 2), (0, 3)]
    lengths = np.zeros(10)
    stiffness = np.zeros((10, 12, 12))
    mass = np.zeros((10, 12, 12))
    for bar_index, (start, end) in enumerate(bars):
        bar_vector = nodes[end] - nodes[start]
        length = np.hypot(*bar_vector)
        lengths[bar_index] = length
        dof_indices = [2 * start, 2 * start + 1, 2 * end, 2 * end + 1]
        block = np.ix_(dof_indices, dof_indices)
        direction = np.concatenate([-bar_vector, bar_vector]) / length
        stiffness[bar_index][block] = 6.98e10 / length * np.outer(direction, direction)
        mass[bar_index][block] = 2770 * length / 6 * np.kron([[2, 1], [1, 2]], np.eye(2))
    return _TrussModel(lengths, stiffness[:, :8, :8], mass[:, :8, :8])


def ten_bar_truss(*columns: Array) -> RealWorldOutputs:
    """Return the mass of a ten-bar truss (RC27), with lower bounds on its three lowest natural frequencies."""
    areas = np.column_stack(columns)
    lengths, stiffness, mass = _build_truss_model()
    K = np.einsum("nb,bij->nij", areas, stiffness)
    M = np.einsum("nb,bij->nij", areas, mass) + 454 * np.eye(8)
    # The Cholesky factor of M reduces K v = omega^2 M v to a standard eigenvalue problem.
    inverse_factor = np.linalg.inv(np.linalg.cholesky(M))
    eigenvalues = np.linalg.eigvalsh(inverse_factor @ K @ inverse_factor.transpose(0, 2, 1))
    frequencies = np.sqrt(eigenvalues[:, :3]) / (2 * np.pi)
    min_frequencies = np.array([7, 15, 20])  # Hz
    total_mass = 2770 * (areas * lengths).sum(axis=1)
    return RealWorldOutputs(total_mass, list((min_frequencies / frequencies - 1).T))


class _TopologyMesh(NamedTuple):
    """The mesh of RC33, which has 3 columns of 10 square cells."""

    stiffness: Array  # of one cell, shape (8, 8)
    dof_indices: Array  # each cell's degrees of freedom, shape (30, 8)
    filter_weights: Array  # of the sensitivity filter, shape (30, 30)


@cache
def _build_topology_mesh() -> _TopologyMesh:
    nu = 0.3  # Poisson's ratio
    # Integrate the stiffness matrix of a bilinear cell in plane stress by Gauss quadrature.
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    material = 206e6 / (1 - nu**2) * np.array([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]])
    stiffness = np.zeros((8, 8))
    for gauss_point in corners / np.sqrt(3):
        dx, dy = (corners * (1 + corners * gauss_point)[:, ::-1] / 4).T
        strain = np.zeros((3, 8))
        strain[0, 0::2] = dx
        strain[1, 1::2] = dy
        strain[2, 0::2] = dy
        strain[2, 1::2] = dx
        stiffness += strain.T @ material @ strain

    column, row = np.divmod(np.arange(30), 10)
    nodes = (11 * column + row)[:, None] + [0, 11, 12, 1]
    dof_indices = (2 * nodes[:, :, None] + [0, 1]).reshape(30, 8)
    filter_weights = np.maximum(1.5 - np.hypot(column - column[:, None], row - row[:, None]), 0)
    return _TopologyMesh(stiffness, dof_indices, filter_weights / filter_weights.sum(axis=1, keepdims=True))


def topology(*columns: Array) -> RealWorldOutputs:
    """Return the compliance of a mesh with these cell densities (RC33). The constraints are its sensitivities."""
    densities = np.column_stack(columns)
    stiffness, dof_indices, filter_weights = _build_topology_mesh()
    energies = np.array(
        [_compute_cell_energies(cell_densities, stiffness, dof_indices) for cell_densities in densities]
    )
    compliances = densities**3 * energies
    filtered_sensitivities = np.einsum("nc,fc->nf", -3 * compliances, filter_weights) / densities
    return RealWorldOutputs(compliances.sum(axis=1), list(filtered_sensitivities.T))


def _compute_cell_energies(densities: Array, stiffness: Array, dof_indices: Array) -> Array:
    """Return each cell's strain energy term u^T k u, with the left edge clamped and the last node loaded."""
    dof_count = 88
    fixed_count = 22  # the degrees of freedom of the left edge, which come first
    flat_indices = (dof_indices[:, :, None] * dof_count + dof_indices[:, None, :]).ravel()
    cell_matrices = densities[:, None, None] ** 3 * stiffness
    K = np.bincount(flat_indices, cell_matrices.ravel()).reshape(dof_count, dof_count)
    load = np.zeros(dof_count)
    displacement = np.zeros(dof_count)
    load[-1] = -10000
    displacement[fixed_count:] = np.linalg.solve(K[fixed_count:, fixed_count:], load[fixed_count:])
    cell_displacements = displacement[dof_indices]
    return (cell_displacements @ stiffness * cell_displacements).sum(axis=1)
