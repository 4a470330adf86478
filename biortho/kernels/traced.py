"""Runs the arithmetic that `biortho.rom.tracing` recorded, for a register's worth of points at once.

A program is five arrays:
    code: a row for each block: its operation, first result, number of results, and three more numbers. Those
        are where its two operands begin in `table`; or for DOT where the one operand begins, its length, and
        where its matrix begins in `matrices`.
    table, outputs: the slots of the operands, and of the program's results.
    matrices: flattened, with a row for each result.
    memory: (slots, LANES). The arguments take the first slots.
"""

import math

import numpy as np

from biortho.kernels.jit import compiled, helper
from biortho.kernels.simd import VECTOR_BYTES, Matrix, data_of, load, spread, store

Arrays = tuple[np.ndarray, ...]

LANES = VECTOR_BYTES // 8
OPERATIONS = ("dot", "add", "sub", "mul", "div", "max", "sqrt", "less", "exp", "log", "tanh", "sin", "cos")
DOT, ADD, SUB, MUL, DIV, MAX, SQRT, LESS, EXP, LOG, TANH, SIN, COS = range(len(OPERATIONS))


@helper
def _dot(slots: Matrix, out: int, count: int, operand: np.ndarray, matrix: np.ndarray) -> None:
    """Four results at a time share each load, and their sums do not wait for each other."""
    size = len(operand)
    for j in range(0, count, 4):
        first, second = matrix[j * size :], matrix[min(j + 1, count - 1) * size :]
        third, fourth = matrix[min(j + 2, count - 1) * size :], matrix[min(j + 3, count - 1) * size :]
        a = b = c = d = spread(slots, 0.0)
        for i in range(size):
            value = load(slots, operand[i] * LANES)
            a, b, c, d = (
                a + value * first[i],
                b + value * second[i],
                c + value * third[i],
                d + value * fourth[i],
            )
        store(slots, (out + min(j + 3, count - 1)) * LANES, d)
        store(slots, (out + min(j + 2, count - 1)) * LANES, c)
        store(slots, (out + min(j + 1, count - 1)) * LANES, b)
        store(slots, (out + j) * LANES, a)


@helper
def _arithmetic(slots: Matrix, operation: int, out: int, left: np.ndarray, right: np.ndarray) -> None:
    for i in range(len(left)):
        a, b = load(slots, left[i] * LANES), load(slots, right[i] * LANES)
        if operation == MUL:
            result = a * b
        elif operation == ADD:
            result = a + b
        elif operation == SUB:
            result = a - b
        elif operation == DIV:
            result = a / b
        elif operation == MAX:
            result = max(a, b)
        else:
            result = math.sqrt(a)
        store(slots, (out + i) * LANES, result)


@helper
def _function(operation: int, a: float, b: float) -> float:
    if operation == TANH:
        return 1 - 2 / (math.exp(2 * a) + 1)  # A third of the library's cost.
    if operation == EXP:
        return math.exp(a)
    if operation == LESS:
        return 1.0 if a < b else 0.0
    if operation == LOG:
        return math.log(a)
    return math.sin(a) if operation == SIN else math.cos(a)


@helper
def _run(program: Arrays, lanes: int) -> None:
    code, table, matrices, memory, _ = program
    slots = Matrix(data_of(memory), len(memory), LANES, LANES, 1)
    for k in range(len(code)):
        operation, out, count, left, right = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4]
        if operation == DOT:
            _dot(slots, out, count, table[left : left + right], matrices[code[k, 5] :])
        elif operation <= SQRT:
            _arithmetic(slots, operation, out, table[left : left + count], table[right:])
        else:
            for i in range(count):
                for lane in range(lanes):
                    a, b = memory[table[left + i], lane], memory[table[right + i], lane]
                    memory[out + i, lane] = _function(operation, a, b)


@helper
def _put(memory: np.ndarray, first: int, lane: int, values: np.ndarray) -> int:
    for i in range(len(values)):
        memory[first + i, lane] = values[i]
    return first + len(values)


def iterate(program: Arrays, z: np.ndarray, u: np.ndarray, fixed: np.ndarray, out: np.ndarray) -> None:
    """out[k, s] becomes the result at (out[k, s - 1], u[k, s], fixed[k]), beginning from z[k].

    `u` and `fixed` may have one row for all k. With one step, the result may have any size.
    """
    memory, outputs = program[3], program[4]
    for first in range(0, len(z), LANES):
        lanes = min(LANES, len(z) - first)
        for step in range(out.shape[1]):
            for lane in range(lanes):
                k = first + lane
                end = _put(memory, 0, lane, out[k, step - 1] if step else z[k])
                end = _put(memory, end, lane, u[min(k, len(u) - 1), step])
                _put(memory, end, lane, fixed[min(k, len(fixed) - 1)])
            _run(program, lanes)
            for lane in range(lanes):
                for i in range(len(outputs)):
                    out[first + lane, step, i] = memory[outputs[i], lane]


# It keeps the interpreter lock, since threads share a program's memory.
iterate = compiled(iterate, nogil=False, _nrt=False)
