"""Traced functions as C99."""

import math
import re
import textwrap

import numpy as np

from biortho.io.export.functions import Function
from biortho.rom.arithmetic import Block

_FORMS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "less": "{0} < {1}",
}
# Up to this many operations a function is written without loops, so that its values stay in registers.
_MOST_UNROLLED = 12_000
_MOST_ON_STACK = 8192  # Doubles.
_WIDTH = 100


def c_file(functions: list[Function], stem: str) -> str:
    """One file of ASCII, whose names begin with what C allows of `stem`."""
    prefix = "_".join(re.findall(r"[A-Za-z0-9]+", stem))
    prefix = prefix if prefix[:1].isalpha() else f"rom_{prefix}".rstrip("_")
    sizes = {name: size for function in functions for name, size in function.arguments.items()}
    sizes |= {function.name: len(function.arithmetic.outputs) for function in functions}
    lines = _comment(
        "A reduced-order model, written by biortho. It is C99, needs only libm, and allocates nothing. "
        "Each array has the length named below, and one of length 0 may be NULL. "
        "A result may overwrite an argument."
    )
    lines += ["#include <math.h>", ""]
    lines += [f"#define {prefix.upper()}_{name.upper()}_LENGTH {size}" for name, size in sizes.items()]
    for function in functions:
        lines += ["", *_function(function, prefix)]
    return "\n".join(lines) + "\n"


def _function(function: Function, prefix: str) -> list[str]:
    arithmetic, starts = function.arithmetic, function.arithmetic.starts
    unrolled = sum(block.right.size for block in arithmetic.blocks) <= _MOST_UNROLLED
    is_static = starts[-1] > _MOST_ON_STACK
    body, first = [f"{'static ' * int(is_static)}double w[{starts[-1]}];"], 0
    for name, size in function.arguments.items():
        body += (
            _assigned("w", first, size, f"{name}[{{0}}]", [np.arange(size)], unrolled)
            if size
            else [f"(void){name};"]
        )
        first += size
    if count := len(arithmetic.constants):
        body += _table("double", "constants", arithmetic.constants)
        body += _assigned("w", first, count, "constants[{0}]", [np.arange(count)], unrolled)

    blocks = [
        line
        for block, start in zip(arithmetic.blocks, starts[2:], strict=False)
        for line in _block(block, start, unrolled)
    ]
    count = len(arithmetic.outputs)
    blocks += _assigned("result", 0, count, "w[{0}]", [arithmetic.outputs], unrolled)
    if function.repeats > 1:
        blocks += _assigned("w", 0, count, "result[{0}]", [np.arange(count)], unrolled)
        blocks = [
            f"for (long substep = 0; substep < {function.repeats}; substep++) {{",
            *_indented(blocks),
            "}",
        ]

    arguments = "".join(f"const double *{name}, " for name in function.arguments)
    warning = " Its work space is static, so only one thread may call it at a time." * int(is_static)
    head = f"void {prefix}_{function.name}({arguments}double *result)"
    return [*_comment(function.note + warning), head, "{", *_indented(body + blocks), "}"]


def _block(block: Block, start: int, unrolled: bool) -> list[str]:
    if block.operation != "dot":
        form = _FORMS.get(block.operation, f"{block.operation}({{0}})").format("w[{0}]", "w[{1}]")
        return _assigned("w", start, len(block), form, block.operands, unrolled)
    if unrolled:
        terms = (
            [f"{_number(c)} * w[{slot}]" for c, slot in zip(row, block.left, strict=True) if c]
            for row in block.right
        )
        return [line for k, own in enumerate(terms) for line in _wrapped(f"w[{start + k}] = {_sum(own)};")]
    table, slot = _index("slots", block.left)
    count, size = block.right.shape
    loop = [
        f"for (long k = 0; k < {count}; k++) {{",
        "    double total = 0;",
        f"    for (long i = 0; i < {size}; i++) total += matrix[k * {size} + i] * w[{slot}];",
        f"    w[{start} + k] = total;",
        "}",
    ]
    return ["{", *_indented(table + _table("double", "matrix", block.right.ravel()) + loop), "}"]


def _assigned(
    target: str, start: int, count: int, form: str, indices: list[np.ndarray], unrolled: bool
) -> list[str]:
    """target[start + i] becomes the `form`, filled with entry i of each of the `indices`."""
    if unrolled:
        return [
            f"{target}[{start + i}] = {form.format(*own)};"
            for i, own in enumerate(zip(*indices, strict=True))
        ]
    tables, places = zip(*map(_index, ("left", "right"), indices), strict=True)
    loop = f"for (long i = 0; i < {count}; i++) {target}[{start} + i] = {form.format(*places)};"
    lines = [line for table in tables for line in table]
    return ["{", *_indented([*lines, loop]), "}"] if lines else [loop]


def _index(name: str, slots: np.ndarray) -> tuple[list[str], str]:
    """An expression for slots[i], and the table that it needs if they are not evenly spaced."""
    strides = np.unique(np.diff(slots))
    if len(strides) > 1:
        return _table("long", name, slots), f"{name}[i]"
    return [], f"{slots[0]} + {strides.sum()} * i"


def _sum(terms: list[str]) -> str:
    """By halves, so that the additions do not all wait for each other."""
    if len(terms) <= 4:
        return " + ".join(terms) or "0"
    return f"({_sum(terms[: len(terms) // 2])}) + ({_sum(terms[len(terms) // 2 :])})"


def _table(kind: str, name: str, values: np.ndarray) -> list[str]:
    entries = list(map(_number, values.tolist()))
    rows = (", ".join(entries[first : first + 4]) + "," for first in range(0, len(entries), 4))
    return [f"static const {kind} {name}[] = {{", *_indented(list(rows)), "};"]


def _number(value: float) -> str:
    if math.isfinite(value):
        return str(value)
    return "NAN" if math.isnan(value) else "-" * (value < 0) + "INFINITY"


def _comment(text: str) -> list[str]:
    """Only characters that can neither end a comment nor form a trigraph or a line's continuation."""
    plain = re.sub(r"[^A-Za-z0-9 .,:;=+()\[\]%_-]", "_", text.strip())
    return ["/*", *textwrap.wrap(plain, _WIDTH, initial_indent=" * ", subsequent_indent=" * "), " */"]


def _wrapped(line: str) -> list[str]:
    return textwrap.wrap(
        line, _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
