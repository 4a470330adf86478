"""The biorthogonal geometry of one pair, as `manifolds` states it. Pairs have shape (2, n, r)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from biortho.kernels.matrices import (
    assign,
    combine,
    copy,
    divide_by_trace,
    dot,
    identity,
    invert,
    multiply_entries,
    zeros,
)
from biortho.kernels.operations import operation
from biortho.kernels.products import add_product, copy_from_view, multiply
from biortho.kernels.program import Cell, Number, repeated, when
from biortho.kernels.simd import Matrix, lanes, load, spread, total
from biortho.kernels.sweeps import Sweep

STEP_LIMIT = 0.75
SURELY_SHORT = 0.9 * STEP_LIMIT


class Subspaces(NamedTuple):
    """Φ is orthogonal to the orthonormal columns of `normals`, and Ψ is zero where `mask` is."""

    normals: np.ndarray | None = None
    mask: np.ndarray | None = None

    @property
    def restrict(self) -> bool:
        return self.normals is not None or self.mask is not None

    def confine(self, pair: np.ndarray) -> None:
        if self.normals is not None:
            self._remove_normals(pair[0])
        if self.mask is not None:
            multiply_entries(pair[1], pair[1], self.mask)

    def confine_columns(self, matrix: np.ndarray) -> None:
        """Move the columns of a matrix of any strides into Φ's subspace."""
        if self.normals is not None:
            padded = zeros(matrix.shape, matrix.dtype)
            assign(padded, matrix)
            self._remove_normals(padded)
            assign(matrix, padded)

    def _remove_normals(self, matrix: np.ndarray) -> None:
        assert self.normals is not None
        parts = zeros((self.normals.shape[1], matrix.shape[1]), matrix.dtype)
        multiply(parts, self.normals.T, matrix)
        add_product(matrix, self.normals, parts, -1.0)


def add_violation(
    sweep: Sweep, whole: np.ndarray, normals: np.ndarray, vector: np.ndarray, scale: float = 1.0
) -> None:
    """scale · (ΨᵀX + YᵀΦ), for some rows of the vector (X, Y) and of the `normals` (Ψ, Φ)."""
    sweep.add_cross(whole, normals[0], vector[0], scale)
    sweep.add_cross(whole, vector[1], normals[1], scale)


def subtract(out: np.ndarray, vector: np.ndarray, factors: np.ndarray, multiplier: np.ndarray) -> None:
    """out = vector − (F₁A, F₂Aᵀ), for some rows. `multiplier` holds A and Aᵀ."""
    for half in range(2):
        add_product(out[half], factors[half], multiplier[half], -1.0, 1.0, vector[half])


def add_transpose(multiplier: np.ndarray) -> None:
    copy_from_view(multiplier[1], multiplier[0].T)


class Retraction:
    """x ← Π(x + scale · direction): `begin` only reads x, and `finish` writes it."""

    def __init__(self, x: np.ndarray, sweep: Sweep) -> None:
        r = x.shape[2]
        self._x, self._sweep, self._unit = x, sweep, identity(r, x.dtype)
        self._overlap, self._work = zeros((r, r), x.dtype), zeros((3, r, r), x.dtype)
        # `far` says that the step may have to be shortened.
        self.far, self.length = Cell(), Cell()

    def begin(self, direction: np.ndarray, scale: Number, prepare: Callable[[slice], None]) -> None:
        """`prepare` records what completes some rows of the direction."""
        self.direction = direction
        for rows in self._sweep:
            prepare(rows)
            self._add_overlap(rows, scale)
        _judge_step(self.far, self.length, self._overlap, self._unit, scale)

    def shorten(self) -> None:
        """As `geometry.shortened`. Squaring a shifted matrix again and again finds its top eigenvector."""
        (depths, power, square), root = self._work, Cell()
        with when(self.far):
            for rows in self._sweep:
                self._sweep.add_cross(power, self.direction[1, rows], self.direction[0, rows])
            copy_from_view(square, power.T)
            combine(depths, -0.5, power, -0.5, square)
            multiply(square, depths, depths)
            divide_by_trace(square, np.finfo(depths.dtype).tiny, root)
            combine(power, root, depths, 2.0, self._unit)
            with repeated(44):
                multiply(square, power, power)
                divide_by_trace(square, 0.0, root)
                copy(power, square)
            dot(root, power, depths, 1.0, 0.0)
            _shorten(self.length, root)
            for rows in self._sweep:
                self._add_overlap(rows, self.length)

    def finish(self) -> None:
        x, sweep = self._x, self._sweep
        invert(self._overlap, self._unit)
        for rows in sweep:
            if not sweep.is_one_chunk:
                combine(sweep.scratch[0], 1.0, x[0, rows], self.length, self.direction[0, rows])
            multiply(x[0, rows], sweep.scratch[0], self._overlap)
            combine(x[1, rows], 1.0, x[1, rows], self.length, self.direction[1, rows])

    def _add_overlap(self, rows: slice, scale: Number) -> None:
        moved = self._sweep.scratch
        for half in range(2):
            combine(moved[half], 1.0, self._x[half, rows], scale, self.direction[half, rows])
        self._sweep.add_cross(self._overlap, moved[1], moved[0])


@operation
def _judge_step(far: Cell, length: Cell, overlap: Matrix, unit: Matrix, scale: float) -> None:
    squares = spread(unit, 0.0)
    for k in range(0, unit.rows * unit.pitch, lanes(unit)):
        defect = load(overlap, k) - load(unit, k)
        squares += defect * defect
    far[0], length[0] = not total(squares) < SURELY_SHORT * SURELY_SHORT, scale


@operation
def _shorten(length: Cell, depth: float) -> None:
    reached = depth * length[0] * length[0]
    if not reached <= STEP_LIMIT:
        length[0] *= math.sqrt(STEP_LIMIT / reached)
