"""The rivals of `learned.py`: opinf and PyDMD, each with its settings chosen on the validation data."""

import warnings
from itertools import product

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


def tuned(package, data, order):
    """The settings that forecast the validation data best, and their error on the test data."""
    flat = data.training.reshape(-1, data.training.shape[2])
    basis = np.linalg.eigh(flat.T @ flat)[1][:, ::-1][:, :KEPT_MODES]
    training, validation = data.training @ basis, data.validation @ basis
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        scored = (
            (mean_error(forecast(validation[:, 0], validation.shape[1]), validation), name, forecast)
            for name, forecast in PEERS[package](training, order, data.dt)
        )
        _, name, forecast = min(scored, key=lambda entry: entry[0])
        states = forecast(data.starts @ basis, data.test.shape[1]) @ basis.T
        return {
            "settings": name,
            "error": mean_error(states, data.test),
            "blow_ups": int(np.isinf(errors(states, data.test)).sum()),
        }


def operator_inference(training, order, dt):
    """Linear, quadratic and cubic models, in discrete and continuous time, with Tikhonov penalties."""
    for centred in (False, True):
        shift = training.mean((0, 1)) * centred
        basis = opinf.basis.PODBasis(num_vectors=order).fit(np.vstack(training - shift).T)
        codes = [basis.compress((x - shift).T) for x in training]
        scale = np.abs(codes).max()
        codes = [z / scale for z in codes]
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
                yield name + ", centred" * centred, stepping(step, basis.entries, shift, scale)


def runge_kutta(model, dt):
    """`predict` takes one start at a time, and is slow to give up on a blow-up."""

    def step(z):
        k1 = model.rhs(0, z)
        k2 = model.rhs(0, z + dt / 2 * k1)
        k3 = model.rhs(0, z + dt / 2 * k2)
        return z + dt / 6 * (k1 + 2 * k2 + 2 * k3 + model.rhs(0, z + dt * k3))

    return step


def stepping(step, modes, shift, scale):
    def forecast(starts, length):
        z = np.full((length, modes.shape[1], len(starts)), np.nan)
        z[0] = ((starts - shift) @ modes).T / scale
        for k in range(length - 1):
            if np.isfinite(z[k]).any():
                z[k + 1] = step(z[k])
        return shift + scale * z.transpose(2, 0, 1) @ modes.T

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


PEERS = {"opinf": operator_inference, "PyDMD": mode_decomposition}
