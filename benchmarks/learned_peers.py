"""The rivals of `learned.py`: opinf and PyDMD, with their settings chosen on the validation data."""

import warnings
from functools import partial
from itertools import combinations_with_replacement, product

import numpy as np
import opinf
import pydmd

KEPT_MODES = 100  # Both packages start with a POD, which this first compression leaves as it is.
PENALTIES = 10.0 ** np.arange(-5, 3)
MOST_TERMS = 500


def errors(states, truth):
    """‖X − forecast‖ / ‖X‖ for each trajectory, or infinity after a blow-up."""
    misses = np.linalg.norm(states - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return np.where(misses < 1e3, misses, np.inf)


def mean_error(states, truth):
    return float(np.sqrt(np.mean(errors(states, truth) ** 2)))


def linear_floor(data):
    """The error of the test data's own projection onto as many POD modes, which no forecast in them beats."""
    floors = []
    for shift in (0, data.training.mean((0, 1))):
        flat = (data.training - shift).reshape(-1, data.training.shape[2])
        modes = np.linalg.eigh(flat.T @ flat)[1][:, -data.order :]
        floors.append(mean_error(shift + (data.test - shift) @ modes @ modes.T, data.test))
    return min(floors)


def tuned(package, data):
    """The error on the test data of the settings that forecast the validation data best, and their name."""
    flat = data.training.reshape(-1, data.training.shape[2])
    basis = np.linalg.eigh(flat.T @ flat)[1][:, ::-1][:, :KEPT_MODES]
    training, validation = data.training @ basis, data.validation @ basis
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        scored = (
            (mean_error(forecast(validation[:, 0], validation.shape[1]), validation), name, forecast)
            for name, forecast in PEERS[package](training, data.order, data.dt)
        )
        _, name, forecast = min(scored, key=lambda entry: entry[0])
        states = forecast(data.starts @ basis, data.test.shape[1]) @ basis.T
        return mean_error(states, data.test), name


def operator_inference(training, order, dt, curved=False):
    """Linear, quadratic and cubic models, in discrete and continuous time, with Tikhonov penalties.

    If `curved`, they are decoded onto a quadratic manifold, as Geelen, Wright and Willcox (2023) propose.
    """
    for centred in (False, True):
        shift = training.mean((0, 1)) * centred
        basis = opinf.basis.PODBasis(num_vectors=order).fit(np.vstack(training - shift).T)
        codes = [basis.compress((x - shift).T) for x in training]
        scale = np.abs(codes).max()
        codes = [z / scale for z in codes]
        linear = partial(
            lambda z, modes, shift: shift + z @ modes.T, modes=scale * basis.entries, shift=shift
        )
        z, x = np.hstack(codes).T, np.vstack(training)
        decoders = [quadratic(z, x, linear, ridge) for ridge in (1e-8, 1e-4, 1e-2)] if curved else [linear]
        slopes = [opinf.ddt.ddt_uniform(z, dt, order=6) for z in codes]
        for continuous, operators in product((False, True), ("cA", "cAH", "cAHG")):
            kind = opinf.models.ContinuousModel if continuous else opinf.models.DiscreteModel
            terms = sum(part.operator_dimension(order, 0) for part in kind(operators).operators)
            before = np.hstack(codes if continuous else [z[:, :-1] for z in codes])
            after = np.hstack(slopes if continuous else [z[:, 1:] for z in codes])
            for penalty in (PENALTIES[:1] if operators == "cA" else PENALTIES) if terms <= MOST_TERMS else ():
                diagonal = np.where(np.arange(terms) > order, penalty, PENALTIES[0])
                model = kind(operators, solver=opinf.lstsq.TikhonovSolver(diagonal, method="normal"))
                model.fit(before, after)
                step = runge_kutta(model, dt) if continuous else model.rhs
                name = f"{operators}, {'continuous' if continuous else 'discrete'}, penalty {penalty:g}"
                for decode in decoders:
                    yield name + ", centred" * centred, stepping(step, basis.entries / scale, shift, decode)


def quadratic(z, x, linear, ridge):
    """The decoder `linear`, plus a ridge regression of what it misses on the products of the codes."""
    first, second = np.array(list(combinations_with_replacement(range(z.shape[1]), 2))).T
    products = z[:, first] * z[:, second]
    gram = products.T @ products + ridge * len(z) * np.eye(len(first))
    weights = np.linalg.solve(gram, products.T @ (x - linear(z)))
    return lambda z: linear(z) + z[..., first] * z[..., second] @ weights


def runge_kutta(model, dt):
    """`predict` takes one start at a time, and is slow to give up on a blow-up."""

    def step(z):
        k1 = model.rhs(0, z)
        k2 = model.rhs(0, z + dt / 2 * k1)
        k3 = model.rhs(0, z + dt / 2 * k2)
        return z + dt / 6 * (k1 + 2 * k2 + 2 * k3 + model.rhs(0, z + dt * k3))

    return step


def stepping(step, modes, shift, decode):
    def forecast(starts, length):
        z = np.full((length, modes.shape[1], len(starts)), np.nan)
        z[0] = ((starts - shift) @ modes).T
        for k in range(length - 1):
            if np.isfinite(z[k]).any():
                z[k + 1] = step(z[k])
        return decode(z.transpose(2, 0, 1))

    return forecast


def mode_decomposition(training, order, dt):
    """Four kinds of DMD, and optimized DMD too if there is only one trajectory, as it requires."""
    variants = {
        "projected": {},
        "exact": {"exact": True},
        "total least squares": {"exact": True, "tlsq_rank": order},
        "forward-backward": {"exact": True, "forward_backward": True},
    }
    for centred in (False, True):
        shift, remark = training.mean((0, 1)) * centred, ", centred" * centred
        x = training - shift
        for name, options in variants.items():
            dmd = pydmd.DMD(svd_rank=order, **options).fit(np.vstack(x[:, :-1]).T, np.vstack(x[:, 1:]).T)
            yield name + remark, modal(dmd.modes, dmd.eigs, shift)
        for constraints in ({"conjugate_pairs"}, {"conjugate_pairs", "imag"}) if len(x) == 1 else ():
            dmd = pydmd.BOPDMD(svd_rank=order, eig_constraints=constraints)
            dmd.fit(x[0].T, dt * np.arange(x.shape[1]))
            name = "optimized" + ", neutral" * ("imag" in constraints) + remark
            yield name, modal(dmd.modes, np.exp(dmd.eigs * dt), shift)


def modal(modes, eigenvalues, shift):
    def forecast(starts, length):
        amplitudes = (starts - shift) @ np.linalg.pinv(modes).T
        return shift + (amplitudes[:, None] * eigenvalues ** np.arange(length)[:, None] @ modes.T).real

    return forecast


PEERS = {
    "opinf": operator_inference,
    "opinf, quadratic manifold": partial(operator_inference, curved=True),
    "PyDMD": mode_decomposition,
}
