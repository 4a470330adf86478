"""Example 1: a slow-fast system, projected onto its slow manifold vertically and orthogonally."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial
from torch import Tensor

from biortho.dynamics import System, simulate
from biortho.experiments.report import COLORS, Report, new_figure
from biortho.experiments.study import Study
from biortho.rom import DecoderROM, EncoderROM

LAMBDA, EPSILON = 0.1, 0.1
START = (0.3, 1.0)
FIXED_POINTS = (-1.0, 0.0, 1.0)
ROMS = {"orthogonal": DecoderROM, "vertical": EncoderROM}
EXPECTED_RATES = {"orthogonal": 2 * LAMBDA, "vertical": 1 / EPSILON}
# Once the error is asymptotic, and before it reaches rounding.
WINDOWS = {"orthogonal": (50.0, 70.0), "vertical": (0.5, 2.0)}
TIME_STEP, STEPS = 0.025, 2800


class SlowFast(System):
    def f(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        x1, x2 = x.unbind(-1)
        return torch.stack([LAMBDA * x1 * (1 - x1**2), (x1**2 - x2) / EPSILON], dim=-1)


@dataclass(frozen=True)
class Graph:
    """The curve x₂ = height(x₁) as an autoencoder with vertical fibres."""

    height: Polynomial
    dtype: torch.dtype = torch.float64

    def maps(self, q: Tensor | None = None) -> "Graph":
        return self

    def encode(self, x: Tensor) -> Tensor:
        return x[..., :1]

    def decode(self, z: Tensor) -> Tensor:
        return torch.cat([z, _evaluate(self.height, z)], dim=-1)

    def encode_tangent(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        return self.encode(x), self.encode(v)

    def decode_tangent(self, z: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.decode(z), torch.cat([w, _evaluate(self.height.deriv(), z) * w], dim=-1)

    def nearest(self, x: Tensor) -> Tensor:
        """The orthogonal projection of one point: the best of the distance's critical points."""
        distance = (Polynomial([0, 1]) - float(x[0])) ** 2 + (self.height - float(x[1])) ** 2
        return self.decode(x.new_tensor([min(distance.deriv().roots().real, key=distance)]))


_S = Polynomial([0, 0, 1])
SLOW = Graph(
    _S + 2 * LAMBDA * EPSILON * (_S**2 - _S) + (2 * LAMBDA * EPSILON) ** 2 * (2 * _S**3 - 3 * _S**2 + _S)
)
PERTURBED = Graph(0.95 * _S + 0.05)


def run(study: Study) -> None:
    system, start = SlowFast(), torch.tensor(START, dtype=torch.float64)
    # On an invariant manifold every ROM is the system itself, so only the starts differ.
    starts = [start, SLOW.nearest(start), SLOW.decode(SLOW.encode(start))]
    paths = simulate(system, torch.stack(starts), TIME_STEP, STEPS)
    t, (true, *others) = paths.t.numpy(), paths.x.numpy()
    projected = dict(zip(ROMS, others, strict=True))
    errors = {name: np.linalg.norm(path - true, axis=1) for name, path in projected.items()}
    rates = {name: _decay_rate(t, error, *WINDOWS[name]) for name, error in errors.items()}
    roms = {name: rom(PERTURBED, system) for name, rom in ROMS.items()}
    growth = {"system": _growth_rates(EncoderROM(SLOW, system))}
    growth |= {name: _growth_rates(rom) for name, rom in roms.items()}

    report = Report("Example 1: the direction of projection in a slow-fast system")
    report.text(
        f"dx₁/dt = λx₁(1 − x₁²), ε dx₂/dt = x₁² − x₂, with λ = {LAMBDA} and ε = {EPSILON}, "
        f"from Otto, Macchio and Rowley (2023). The start is x(0) = {START}."
    )
    report.table(
        "Rate at which the trajectory from the projected start approaches the true one",
        ("Projection", "Fitted rate", "Theory (2λ, 1/ε)", "Fitted on t in"),
        [
            (name, f"{rates[name]:.4f}", EXPECTED_RATES[name], "[{:g}, {:g}]".format(*WINDOWS[name]))
            for name in ROMS
        ],
    )
    report.figure(
        _paths_figure(true, projected),
        "The start (blue +), its projections (orange +) and their trajectories.",
    )
    report.figure(
        _errors_figure(t, errors), "Distance between the two trajectories. Note the scales of both axes."
    )
    report.table(
        "Growth rates at the fixed points, with projections onto x₂ = 0.95x₁² + 0.05",
        ("Dynamics", *(f"x₁ = {point:g}" for point in FIXED_POINTS)),
        [
            (name, *(f"{v:+.3f} {'stable' if v < 0 else 'unstable'}" for v in row))
            for name, row in growth.items()
        ],
    )
    flipped = {
        name: sum(a * b < 0 for a, b in zip(growth[name], growth["system"], strict=True)) for name in ROMS
    }
    report.finding(
        f"Of the {len(FIXED_POINTS)} fixed points, the orthogonal projection reverses the stability of "
        f"{flipped['orthogonal']} and the vertical one of {flipped['vertical']}."
    )
    report.figure(
        _flow_figure(system, roms),
        "The direction of the flow along the slow manifold and along a nearby curve.",
    )
    study.finish(
        {"decay_rates": rates, "fixed_points": FIXED_POINTS, "growth_rates": growth, "reversed": flipped},
        report,
    )


def _evaluate(polynomial: Any, z: Tensor) -> Tensor:
    return sum((float(c) * z**k for k, c in enumerate(polynomial.coef) if c), torch.zeros_like(z))


def _decay_rate(t: np.ndarray, error: np.ndarray, first: float, last: float) -> float:
    window = (first <= t) & (t <= last)
    return -float(np.polyfit(t[window], np.log(error[window]), 1)[0])


def _growth_rates(rom: Any) -> list[float]:
    z = torch.tensor(FIXED_POINTS, dtype=torch.float64)[:, None].requires_grad_()
    return torch.autograd.grad(rom.rhs(z).sum(), z)[0].flatten().tolist()


def _curve(graph: Graph, first: float, last: float) -> Tensor:
    return graph.decode(torch.linspace(first, last, 200, dtype=torch.float64)[:, None]).T


def _paths_figure(true: np.ndarray, projected: dict[str, np.ndarray]) -> Figure:
    figure, axes = new_figure(1, 2, sharey=True)
    for panel, (name, path) in zip(axes, projected.items(), strict=True):
        panel.plot(*_curve(SLOW, -0.3, 1.1), color=COLORS[3], linewidth=5, alpha=0.3, label="slow manifold")
        panel.plot(*true.T, color=COLORS[0], marker="+", markevery=[0], markersize=12, label="true")
        panel.plot(
            *path.T, "--", color=COLORS[1], marker="+", markevery=[0], markersize=12, label="projected"
        )
        panel.plot(*np.stack([true[0], path[0]]).T, ":", color="black")
        panel.plot([0, 1], [0, 1], "o", color=COLORS[0])
        panel.set(title=name, xlabel="x₁", ylabel="x₂", aspect="equal")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _errors_figure(t: np.ndarray, errors: dict[str, np.ndarray]) -> Figure:
    figure, axes = new_figure(1, 2)
    for panel, (name, error), law in zip(axes, errors.items(), ("exp(−2λt)", "exp(−t/ε)"), strict=True):
        shown = t <= WINDOWS[name][1]
        times, error = t[shown], error[shown]
        panel.semilogy(times, error, color=COLORS[1], linewidth=2.5, label="error")
        asymptote = error[-1] * np.exp(EXPECTED_RATES[name] * (times[-1] - times))
        panel.semilogy(times, asymptote, "--", color="black", label=law)
        panel.set(title=name, xlabel="t", ylabel="‖x̂ − x‖")
        panel.legend(frameon=False)
    return figure


def _flow_figure(system: System, roms: dict[str, Any]) -> Figure:
    z = torch.tensor([-1.2, -0.8, -0.55, -0.25, 0.25, 0.55, 0.8, 1.2], dtype=torch.float64)[:, None]
    figure, axes = new_figure(1, 2, sharey=True)
    for panel, (name, rom) in zip(axes, roms.items(), strict=True):
        flows = ((SLOW, EncoderROM(SLOW, system), "system"), (PERTURBED, rom, "projected"))
        # The two curves nearly coincide, so their arrows stand on opposite sides.
        for (curve, flow, label), color, side in zip(flows, COLORS, (-0.08, 0.08), strict=False):
            x, velocity = curve.decode_tangent(z, flow.rhs(z))
            along = velocity / velocity.norm(dim=1, keepdim=True)
            normal = torch.stack([-along[:, 1], along[:, 0]], dim=1) * along[:, :1].sign()
            panel.plot(*_curve(curve, -1.3, 1.3), color=color, linewidth=1, label=label)
            panel.quiver(*(x + side * normal).T, *along.T, color=color, angles="xy", pivot="middle", scale=13)
        panel.plot(FIXED_POINTS, np.square(FIXED_POINTS), "o", color="black", markersize=4)
        panel.set(title=name, xlabel="x₁", ylabel="x₂", ylim=(-0.25, 1.7))
        panel.legend(frameon=False, loc="upper center")
    return figure
