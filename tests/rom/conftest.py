import numpy as np
import pytest
import torch

from biortho.dynamics import Burgers, System
from biortho.models import ProjAE
from biortho.rom import ROM, EncoderROM, LearnedROM, SparseROM, SteppedROM, SurrogateROM, TensorROM
from biortho.rom.graph import GraphProjection
from biortho.rom.latent_field import LatentField
from biortho.rom.monomials import Monomials
from biortho.rom.region import Region
from biortho.rom.stiff import StiffDynamics

N = 8


class Ring(System):
    def f(self, x, u):
        return x.roll(1, -1) - 2 * x - x**3 + (0 if u is None else u * (1 + x))

    def g(self, x):
        return torch.stack([x[..., 2], x.cos().sum(-1)], -1)


def learned_rom(units=3):
    """Stable, with an input around 10 and a parameter around 2."""
    generator, monomials, curved = np.random.default_rng(0), Monomials(2, 2, 3), Monomials(2, 1, 2)
    outer = 0.1 * generator.standard_normal((2, len(monomials) + units))
    outer[:, 1:4] = [[-0.5, 1, 0], [-1, -0.5, 1]]
    field = LatentField(monomials, outer, generator.standard_normal((units, 5)), 0.05)
    modes = np.linalg.qr(generator.standard_normal((N, 4)))[0].T
    coefficients = np.pad(0.3 * generator.standard_normal((len(curved), 2)), ((0, 0), (2, 0)))
    coefficients[1:3, :2] = np.eye(2)
    arrays = {"center": np.arange(N), "psi": modes[:2].T, "modes": modes, "coefficients": coefficients}
    model = GraphProjection.from_arrays(**arrays, monomials=curved, q_center=[2.0], q_scale=[1.0])
    region = Region(np.zeros((1, 2)), 5.0, np.array([8.0, 1]), np.array([12.0, 3]), 1.0)
    return LearnedROM(model, field, np.array([10.0, 2]), region, 0.1, ("heat", "rate"))


def stiff_rom():
    rom = learned_rom()
    return ROM(rom.model, StiffDynamics(rom.field, rom.drive_center, 1, slope=rom.field.outer[:, 1:3]))


def _built(kind):
    model = ProjAE([N, 4, 2], rows=range(0, N, 2), seed=0, dtype=torch.float64)
    states = model.decode(torch.tensor([[-1.0, -1], [1, 1], [0, 0.5]]))
    surrogate = {"input_range": (-1, 1), "tolerance": 0.02, "kind": kind}
    makers = {
        "learned": learned_rom,
        "stiff": stiff_rom,
        "encoder": lambda: EncoderROM(model, Ring()),
        "stepped": lambda: SteppedROM(model, Ring(), 0.05, inputs=1),
        "tensor": lambda: TensorROM(model, Ring(), inputs=1),
        "sparse": lambda: SparseROM(model, Burgers(N)),
    }
    return makers.get(kind, lambda: SurrogateROM(model, Ring(), states, **surrogate))()


@pytest.fixture(
    scope="session", params=["learned", "stiff", "encoder", "stepped", "tensor", "sparse", "spline", "rbf"]
)
def case(request) -> tuple[ROM, np.ndarray, dict]:
    """A ROM of each kind, a code, and its inputs and parameters."""
    drives = (
        {"u": np.array([10.2]), "q": np.array([2.1])}
        if request.param in ("learned", "stiff")
        else {"u": np.array([0.2])}
    )
    return _built(request.param), np.array([0.2, -0.1]), drives


@pytest.fixture
def learned():
    return learned_rom()


@pytest.fixture
def ring():
    return Ring()
