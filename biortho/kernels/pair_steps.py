"""The optimizers' steps for one pair on the manifold. The trainer and the drop-in optimizers share them."""

import numpy as np

from biortho.kernels.manifold import Retraction, Subspaces, add_transpose, add_violation, subtract
from biortho.kernels.matrices import combine, copy, dot, zeros
from biortho.kernels.operations import operation
from biortho.kernels.products import add_product, multiply
from biortho.kernels.program import Cell, Number, when
from biortho.kernels.rules import Adam, Muon, adam, inverse_roots, muon_momentum
from biortho.kernels.sweeps import Sweep
from biortho.kernels.sylvester import sylvester_solver

# How far ‖g‖² − ‖normal part of g‖² may amplify rounding, by bytes per number: to 3e-4 and to 1e-11.
_CANCELLATION = {4: 2.5e3, 8: 4.5e4}


class PairStep:
    """Records a step of the pair x with gradient g and momentum m, up to `retraction.finish()`.

    The three have one shape (2, n, r) and one pitch. g lies in the subspaces, and is only read.
    """

    def __init__(self, x: np.ndarray, g: np.ndarray, m: np.ndarray, spaces: Subspaces | None = None) -> None:
        self._x, self._g, self._m, self._spaces = x, g, m, spaces or Subspaces()
        self._sweep, r = Sweep(x[0]), x.shape[2]
        self.retraction, self.sylvester = Retraction(x, self._sweep), sylvester_solver(r, x.dtype)
        # The multipliers of the normal parts of g and of m, and one to spare.
        self._of_g, self._of_m, self._multiplier = (zeros((2, r, r), x.dtype) for _ in range(3))
        self._normals = self._like_pair() if self._spaces.restrict else x[::-1]
        self.squares = Cell()

    def measure(self, with_length: bool) -> None:
        """Find the normal parts of g and m. `with_length`, also `squares`: ‖the tangent part of g‖²."""
        sweep, normals, violation = self._sweep, self._confined_normals(), self._multiplier[0]
        for rows in sweep:
            for half, gram in enumerate(self.sylvester.grams):
                sweep.add_cross(gram, normals[half, rows], normals[half, rows])
                if with_length:
                    sweep.add_squares(self.squares, self._g[half, rows])
            add_violation(sweep, self._of_g[0], normals[:, rows], self._g[:, rows])
            add_violation(sweep, self._of_m[0], normals[:, rows], self._m[:, rows])
        if with_length:
            copy(violation, self._of_g[0])
        self.sylvester.factorize()
        self.sylvester.solve([self._of_g[0], self._of_m[0]])
        add_transpose(self._of_g)
        add_transpose(self._of_m)
        if with_length:
            self._remove_normal_length(violation)

    def momentum(self, gain: Number, keep: Number, scale: Number) -> None:
        """After `measure`: m ← the tangent part of gain · g + keep · m, and a step of scale · m."""
        m, mixed = self._m, self._multiplier
        for half in range(2):
            combine(mixed[half], gain, self._of_g[half], keep, self._of_m[half])

        def update(rows: slice) -> None:
            for half in range(2):
                combine(m[half, rows], gain, self._g[half, rows], keep, m[half, rows])
            subtract(m[:, rows], m[:, rows], self._normals[:, rows], mixed)

        self.retraction.begin(m, scale, update)

    def entrywise_adam(self, square: np.ndarray, peak: np.ndarray | None, rule: Adam) -> None:
        """After `measure`: Adam on the tangent parts of g and m, and a step along its tangent part."""
        sweep, normals, m, step = self._sweep, self._normals, self._m, self._like_pair()
        for rows in sweep:
            subtract(step[:, rows], self._g[:, rows], normals[:, rows], self._of_g)
            subtract(m[:, rows], m[:, rows], normals[:, rows], self._of_m)
            _adam_on_rows(step, m, square, peak, rows, rule)
            add_violation(sweep, self._multiplier[0], normals[:, rows], step[:, rows])
        self.sylvester.solve([self._multiplier[0]])
        add_transpose(self._multiplier)
        self._spaces.confine(step)
        self.retraction.begin(
            step, 1.0, lambda rows: subtract(step[:, rows], step[:, rows], normals[:, rows], self._multiplier)
        )

    def oblique_adam(self, square: np.ndarray, peak: np.ndarray | None, rule: Adam) -> None:
        """Adam on P*(g), and a step along P of what it gives, as in `manifolds.oblique`."""
        x, m, sweep, step = self._x, self._m, self._sweep, self._like_pair()
        normals, multiplier = self._confined_normals(), self._multiplier
        self._find_adjoint_multiplier(self._of_g)
        for rows in sweep:
            subtract(step[:, rows], self._g[:, rows], normals[:, rows], self._of_g)
            _adam_on_rows(step, m, square, peak, rows, rule)
            add_violation(sweep, multiplier[0], normals[:, rows], step[:, rows], 0.5)
        add_transpose(multiplier)
        self._spaces.confine(step)
        self.retraction.begin(
            step, 1.0, lambda rows: subtract(step[:, rows], step[:, rows], x[:, rows], multiplier)
        )

    def muon(self, rule: Muon) -> None:
        """m gathers P*(g), and the step is along P of its polar factors, as in `manifolds.oblique`."""
        x, g, sweep, step = self._x, self._g, self._sweep, self._like_pair()
        normals, multiplier = self._confined_normals(), self._multiplier
        grams, crosses = self.sylvester.grams, self._of_g
        update = step if rule.nesterov else self._m
        self._find_adjoint_multiplier(multiplier)
        for rows in sweep:
            subtract(step[:, rows], g[:, rows], normals[:, rows], multiplier)
            for half in range(2):
                part = muon_momentum(self._m[half, rows], step[half, rows], rule)
                sweep.add_cross(grams[half], part, part)
                sweep.add_cross(crosses[half], *((part, x[0, rows]) if half else (x[1, rows], part)), 0.5)
        roots = inverse_roots(grams, rule)
        multiply(multiplier[0], crosses[0], roots[0])
        add_product(multiplier[0], roots[1].T, crosses[1])
        add_transpose(multiplier)

        def project(rows: slice) -> None:
            for half in range(2):
                multiply(sweep.scratch[half], update[half, rows], roots[half])
            subtract(step[:, rows], sweep.scratch, x[:, rows], multiplier)

        self.retraction.begin(step, rule.scale, project)

    def _find_adjoint_multiplier(self, multiplier: np.ndarray) -> None:
        """K = ½(ΦᵀG + HᵀΨ) and its transpose, for the gradient (G, H)."""
        for rows in self._sweep:
            add_violation(self._sweep, multiplier[0], self._x[:, rows], self._g[:, rows], 0.5)
        add_transpose(multiplier)

    def _confined_normals(self) -> np.ndarray:
        if self._spaces.restrict:
            for half in range(2):
                copy(self._normals[half], self._x[1 - half])
            self._spaces.confine(self._normals)
        return self._normals

    def _remove_normal_length(self, violation: np.ndarray) -> None:
        sweep, normal, cancels = self._sweep, Cell(), Cell()
        dot(normal, self._of_g[0], violation, 1.0, 0.0)
        _subtract_squares(
            self.squares, cancels, normal, self.sylvester.condition, _CANCELLATION[violation.itemsize]
        )
        # Near a constrained optimum the gradient is mostly normal, and the difference cancels.
        with when(cancels):
            for rows in sweep:
                subtract(sweep.scratch, self._g[:, rows], self._normals[:, rows], self._of_g)
                for half in sweep.scratch:
                    sweep.add_squares(self.squares, half)

    def _like_pair(self) -> np.ndarray:
        return zeros(self._x.shape, self._x.dtype, padded=not self._x.flags.c_contiguous)


def _adam_on_rows(
    step: np.ndarray, mean: np.ndarray, square: np.ndarray, peak: np.ndarray | None, rows: slice, rule: Adam
) -> None:
    """Replace some rows of the gradient in `step` by Adam's step."""
    for half in range(2):
        moments = mean[half, rows], square[half, rows], mean[0, :0] if peak is None else peak[half, rows]
        adam(step[half, rows], 0.0, step[half, rows], *moments, *rule)


@operation
def _subtract_squares(squares: Cell, cancels: Cell, normal: float, condition: float, limit: float) -> None:
    squares[0] -= normal
    cancels[0] = normal * condition > limit * squares[0]
