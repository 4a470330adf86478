"""Dynamics in amplitude and phase: polynomials with only the terms that resonate with their mode.

In complex coordinates a_j with frequencies ω_j, a product of them stays in da_j/dt if its factors'
frequencies add up to about ω_j. This is the extended normal form of Cenedese, Axås, Bäuerlein, Avila and
Haller (2022). Here the trained encoder and decoder take the place of their change of coordinates.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from biortho.rom.latent_field import LatentField
from biortho.rom.monomials import Monomials

_DETUNING = 0.15  # The largest mismatch that still resonates, as a share of the lowest frequency.
_AMPLITUDES, _PHASES = 50, 32


def modal_coordinates(jacobian: np.ndarray) -> tuple[np.ndarray, tuple[float, ...]]:
    """A real matrix whose columns are the modes, and a frequency for each column.

    An oscillation has two columns, for Re a and Im a, with the frequencies ω and −ω. Other modes have 0.
    """
    values, vectors = np.linalg.eig(jacobian)
    columns, frequencies = [], []
    for index in np.argsort(values.imag, kind="stable"):
        frequency, mode = float(values[index].imag), vectors[:, index]
        if frequency >= 0:
            columns += [mode.real, -mode.imag] if frequency else [mode.real]
            frequencies += [frequency, -frequency] if frequency else [0.0]
    return np.array(columns).T, tuple(frequencies)


@lru_cache(maxsize=32)
def resonant_fields(monomials: Monomials, frequencies: tuple[float, ...]) -> np.ndarray:
    """Columns (r · M, any) that span the weights of a normal form. Drives enter linearly, and have no phase.

    Constants and plain drives are allowed too: the equilibrium need not be at zero, and inputs force it.
    """
    r, rates = monomials.latent, np.r_[frequencies, np.zeros(monomials.drives)]
    tolerance = _DETUNING * rates[rates > 0].min()
    fields = []
    for term, mode in product(monomials.terms, np.flatnonzero(rates[:r] >= 0)):
        drives = sum(variable >= r for variable in term)
        if drives > 1 or (len(term) > drives and abs(rates[list(term)].sum() - rates[mode]) > tolerance):
            continue
        weights = _expanded(term, rates, monomials)
        for turned in (weights, 1j * weights):
            field = np.zeros((r, len(monomials)))
            field[mode] = turned.real
            if rates[mode]:
                field[mode + 1] = turned.imag
            fields.append(field.ravel())
    return np.array([field for field in fields if field.any()]).T


def _expanded(term: tuple[int, ...], rates: np.ndarray, monomials: Monomials) -> np.ndarray:
    """The complex weights on real monomials of a product of a, its conjugate, and real variables."""
    sums = [
        [(v, 1), (v + 1, 1j)] if rates[v] > 0 else [(v - 1, 1), (v, -1j)] if rates[v] < 0 else [(v, 1)]
        for v in term
    ]
    weights = np.zeros(len(monomials), complex)
    for choice in product(*sums):
        variables = tuple(sorted(variable for variable, _ in choice))
        weights[monomials.terms[variables]] += math.prod(factor for _, factor in choice)
    return weights


@dataclass(frozen=True, eq=False)
class Backbone:
    """How one mode oscillates by itself, over the range of amplitudes in the data.

    Attributes:
        amplitude: half the largest swing of a state entry, in the data's units.
        frequency: in cycles per unit of time.
        damping: the damping ratio, which is negative where the oscillation grows.
    """

    amplitude: np.ndarray
    frequency: np.ndarray
    damping: np.ndarray


def circles(z: np.ndarray, mode: int) -> np.ndarray:
    """Latent states (amplitudes, phases, r) in the plane of one mode, out to where the codes `z` reach."""
    radii = np.linspace(0, np.hypot(z[:, mode], z[:, mode + 1]).max(), _AMPLITUDES + 1)[1:]
    a = radii[:, None] * np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
    states = np.zeros((*a.shape, z.shape[1]))
    states[..., mode], states[..., mode + 1] = a.real, a.imag
    return states


def backbone(field: LatentField, states: np.ndarray, mode: int, amplitude: np.ndarray) -> Backbone:
    """The mean of (da/dt) / a around each of the `circles`, with the drives at their centre."""
    flat = states.reshape(-1, states.shape[2])
    velocity = field(np.pad(flat, ((0, 0), (0, field.monomials.drives)))).reshape(states.shape)
    a, slope = (values[..., mode] + 1j * values[..., mode + 1] for values in (states, velocity))
    rate = (slope / a).mean(1)
    return Backbone(amplitude, np.abs(rate.imag) / (2 * np.pi), -rate.real / np.abs(rate))
