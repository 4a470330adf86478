"""Equilibria and linearizations, against closed forms and differences."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from biortho import InputError
from biortho.dynamics import System, simulate
from biortho.models import LinearProjection
from biortho.rom import ROM, EncoderROM, ExtrapolationWarning, SteppedROM
from biortho.rom.dynamics import Dynamics

MIXED = LinearProjection.from_pair(torch.tensor([[2.0, 1], [0, 30]]).double(), torch.eye(2).double())


class Duffing(System):
    def f(self, x, u):
        position, speed = x.unbind(-1)
        return torch.stack([speed, position - position**3 - 0.5 * speed + 2 * u[..., 0]], -1)

    def g(self, x):
        return x[..., :1].exp()


@pytest.fixture(scope="module")
def duffing():
    rom = SteppedROM(MIXED, Duffing(), 0.1, inputs=1)
    return rom.calibrate(simulate(Duffing(), [[1.5, 0], [-1.5, 0], [0.01, 0], [-0.01, 0]], 0.1, 100, u=[0.0]))


def test_near_chooses_among_equilibria(duffing):
    for position in (-1, 0, 1):
        z = duffing.equilibrium([0], near=[position + 0.3, 0.1])
        assert_allclose(duffing.decode(z), [position, 0], atol=1e-10)
    with pytest.warns(UserWarning, match="3 equilibria"):
        duffing.equilibrium([0])


def test_the_transfer_function_has_the_datas_units(duffing):
    linear, s = duffing.linearize(duffing.encode([1.0, 0]), [0]), 0.7j
    response = linear.C @ np.linalg.solve(s * np.eye(2) - linear.A, linear.B) + linear.D
    assert response.item() == pytest.approx(2 * np.e / (s * s + 0.5 * s + 2))


def test_every_kind_linearizes_as_its_differences_say(case):
    rom, z, drives = case
    linear, change = rom.linearize(z, **drives), 1e-6 * np.array([1.0, -2, 3])
    sides = [{**drives, "z": z + k * change[:2], "u": drives["u"] + k * change[2:]} for k in (1, -1)]
    for call, matrices in ((rom.rhs, (linear.A, linear.B)), (rom.output, (linear.C, linear.D))):
        difference = np.ravel(call(**sides[0]) - call(**sides[1])) / 2
        assert_allclose(np.hstack(matrices) @ change, difference, rtol=1e-4, atol=1e-11)


def test_no_equilibrium_is_an_error(duffing):
    with pytest.raises(InputError, match="no equilibrium near its training data"):
        duffing.equilibrium([50.0])

    class Drifting(System):
        def f(self, x, u):
            return 1e-3 + x**2

    with pytest.raises(InputError, match="no equilibrium"):
        EncoderROM(MIXED, Drifting()).equilibrium()


def test_the_centre_of_a_cycle_is_found_with_a_warning():
    class Rotation(System):
        def f(self, x, u):
            return torch.stack([1 - x[..., 1], x[..., 0]], -1)

    rom = EncoderROM(LinearProjection(2, 2, seed=0).double(), Rotation())
    rom.calibrate(simulate(Rotation(), [0.0, 3], 0.1, 70))
    with pytest.warns(ExtrapolationWarning):
        z = rom.equilibrium()
    assert_allclose(rom.decode(z), [0, 1], atol=1e-9)
    assert rom.linearize(z).B.shape == (2, 0)


def test_a_map_has_fixed_points_and_a_discrete_linearization():
    @dataclass(eq=False)
    class Halving(Dynamics):
        inputs, period = 1, 0.25

        def field(self, q):
            return lambda z, u: z / 2 + u

    rom = ROM(MIXED, Halving())
    assert_allclose(rom.equilibrium([3]), 6)
    assert rom.linearize([6, 6], [3]).dt == 0.25
