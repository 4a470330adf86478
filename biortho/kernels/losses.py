"""The three losses and their gradients over a tile of samples, for states (x − center) / scale."""

from typing import Literal, NamedTuple

import numpy as np

from biortho.kernels.matrices import clear, combine, copy, zeros
from biortho.kernels.network import Chain, Features, Tape
from biortho.kernels.operations import Indices, operation
from biortho.kernels.program import Cell, when
from biortho.kernels.simd import Matrix, lanes, load, spread, store, total
from biortho.kernels.steps import Clock
from biortho.kernels.tiles import gather_tile


class Table(NamedTuple):
    """Samples, one a row. A last row of weight zero fills the spare columns of a tile."""

    rows: np.ndarray
    columns: dict[str, slice]

    @classmethod
    def of(cls, x: np.ndarray, **others: np.ndarray) -> "Table":
        """`others` are among weight, velocity_weight, gradient, velocity, u and q, each (samples, size)."""
        parts = others | {"x": x}
        ends = np.cumsum([part.shape[1] for part in parts.values()]).tolist()
        columns = {
            name: slice(end - parts[name].shape[1], end) for name, end in zip(parts, ends, strict=True)
        }
        rows = zeros((len(x) + 1, ends[-1]), x.dtype, padded=False)
        for name, part in parts.items():
            rows[:-1, columns[name]] = part
            rows[-1, columns[name]] = 0 if name.endswith("weight") else part[0]
        return cls(rows, columns)


class Field(NamedTuple):
    """A polynomial right-hand side, as in `dynamics.Polynomial`."""

    terms: np.ndarray  # each term's row and three factors
    coefficients: np.ndarray


class Objective:
    """ramp · loss + (1 − ramp) · reconstruction, on the samples whose rows are in `indices`."""

    def __init__(
        self,
        kind: Literal["reconstruction", "gap", "rvp"],
        chains: tuple[Chain, Chain],
        columns: dict[str, slice],
        units: tuple[np.ndarray, float],
        field: Field,
        clock: Clock,
        width: int,
    ) -> None:
        (chain, rest), (center, scale), x = chains, units, columns["x"]
        self._kind, self._scale, self._field, self._clock = kind, scale, field, clock
        self.indices = np.zeros(width, np.int64)
        # The states come last in a row of the table, so the tape can go on from them.
        memory = zeros((x.start + chain[0].weights.shape[1], width), center.dtype)
        self._samples, self._part = memory[: x.stop], {name: memory[rows] for name, rows in columns.items()}
        self._units = zeros((2, x.stop), center.dtype)
        self._units[0, x], self._units[1] = center, 1
        self._units[1, x] = self._units[1, columns.get("velocity", slice(0))] = 1 / scale
        self._features = Features(self._part["q"], rest)
        self._tape = Tape(chain, self._features, memory[x.start :], self._part.get("velocity"))
        if kind == "rvp":
            n, new = len(center), self._features.zeros
            self._second = Tape(chain, self._features, None, new(n))
            self._center, self._variables, self._by_variables = (
                new(n),
                *(new(n + len(self._part["u"]) + 1) for _ in "ab"),
            )
            self._center[:], self._variables[-1] = center[:, None], 1

    def record(self, table: Table, learn: bool) -> None:
        """Add the tile's share to the clock's loss, and with `learn` to the layers' gradients."""
        _gather(self._samples, table.rows, self.indices, self._units)
        self._features.forward()
        if self._kind == "rvp":
            with when(self._clock.ramp):
                self._rvp(learn)
            with when(self._clock.ramp, holds=False):
                self._projection_error(learn)
        else:
            self._projection_error(learn)
        if learn:
            self._features.backward()

    def _projection_error(self, learn: bool) -> None:
        tape, clock = self._tape, self._clock
        tape.forward()
        arguments = clock.loss, tape.by_outputs, tape.outputs, tape.inputs, self._part["weight"], clock.share
        if self._kind == "gap":
            _aligned_error(*arguments, clock.ramp, self._part["gradient"])
        else:
            _squared_error(*arguments, 1.0)
        if learn:
            tape.backward()

    def _rvp(self, learn: bool) -> None:
        first, second, clock, n = self._tape, self._second, self._clock, len(self._center)
        field = self._variables, np.ascontiguousarray(self._field.terms), self._field.coefficients[None]
        first.forward(tangents=True)
        copy(second.inputs, first.outputs)
        combine(self._variables[:n], self._scale, first.outputs, 1.0, self._center)
        copy(self._variables[n:-1], self._part["u"])
        clear(second.input_tangents)
        _add_polynomial(second.input_tangents, *field, 1 / self._scale)
        second.forward(tangents=True)

        weight, slip = self._part["weight"], first.by_output_tangents
        _squared_error(clock.loss, first.by_outputs, first.outputs, first.inputs, weight, clock.share, 1.0)
        velocities = first.output_tangents, second.output_tangents, self._part["velocity_weight"]
        _squared_error(clock.loss, slip, *velocities, clock.share, clock.ramp)
        if learn:
            combine(second.by_output_tangents, -1.0, slip, 0.0, slip)
            second.backward(tangents=True, to_inputs=True)
            combine(self._by_variables[:n], 1.0, first.by_outputs, 1.0, second.by_inputs)
            _add_polynomial_adjoint(self._by_variables, *field, second.by_input_tangents)
            copy(first.by_outputs, self._by_variables[:n])
            first.backward(tangents=True)


@operation
def _gather(out: Matrix, table: Matrix, indices: Indices, units: Matrix) -> None:
    for j in range(0, out.columns, lanes(out)):
        for i in range(0, out.rows, lanes(out)):
            gather_tile(out, table, indices, i, j, load(units, i), load(units, units.pitch + i))


@operation
def _squared_error(
    loss: Cell, gradient: Matrix, found: Matrix, wanted: Matrix, weights: Matrix, share: float, ramp: float
) -> None:
    factor, sums = 2 * share * ramp, spread(found, 0.0)
    for row in range(0, found.rows * found.pitch, found.pitch):
        squares = spread(found, 0.0)
        for j in range(0, found.columns, lanes(found)):
            error = load(found, row + j) - load(wanted, row + j)
            push = factor * load(weights, j) * error
            store(gradient, row + j, push)
            squares += push * error
        sums += squares
    loss[0] += total(sums) / 2


@operation
def _aligned_error(
    loss: Cell,
    gradient: Matrix,
    found: Matrix,
    wanted: Matrix,
    weights: Matrix,
    share: float,
    ramp: float,
    directions: Matrix,
) -> None:
    """(1 − ramp)‖e‖² + ramp⟨g, e⟩², for the error e and the directions g."""
    end, sums = found.rows * found.pitch, spread(found, 0.0)
    for j in range(0, found.columns, lanes(found)):
        weight, along = 2 * share * load(weights, j), spread(found, 0.0)
        for k in range(j, end, found.pitch):
            along += ramp * load(directions, k) * (load(found, k) - load(wanted, k))
        for k in range(j, end, found.pitch):
            error = load(found, k) - load(wanted, k)
            push = weight * ((1 - ramp) * error + along * load(directions, k))
            store(gradient, k, push)
            sums += push * error
    loss[0] += total(sums) / 2


@operation
def _add_polynomial(
    out: Matrix, variables: Matrix, terms: Indices, coefficients: Matrix, scale: float
) -> None:
    pitch = out.pitch
    for t in range(coefficients.columns):
        row, coefficient = terms[4 * t] * pitch, scale * coefficients.data[t]
        a, b, c = terms[4 * t + 1] * pitch, terms[4 * t + 2] * pitch, terms[4 * t + 3] * pitch
        for j in range(0, pitch, lanes(out)):
            term = load(variables, a + j) * load(variables, b + j) * load(variables, c + j)
            store(out, row + j, load(out, row + j) + coefficient * term)


@operation
def _add_polynomial_adjoint(
    out: Matrix, variables: Matrix, terms: Indices, coefficients: Matrix, pulls: Matrix
) -> None:
    """Only the states' rows of `out` are written."""
    pitch = out.pitch
    for t in range(coefficients.columns):
        row, coefficient = terms[4 * t] * pitch, coefficients.data[t]
        a, b, c = terms[4 * t + 1] * pitch, terms[4 * t + 2] * pitch, terms[4 * t + 3] * pitch
        for _ in range(3):
            if a < pulls.rows * pitch:
                for j in range(0, pitch, lanes(out)):
                    term = load(pulls, row + j) * load(variables, b + j) * load(variables, c + j)
                    store(out, a + j, load(out, a + j) + coefficient * term)
            a, b, c = b, c, a
