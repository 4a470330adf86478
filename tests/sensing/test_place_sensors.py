import itertools
import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch
from numpy.testing import assert_allclose

import biortho
from biortho import InputError, place_sensors
from biortho.models import LinearProjection, ProjAE, StandAE
from biortho.models.autoencoder import Autoencoder
from biortho.models.maps import Maps
from biortho.sensing.charts import decoded, decoder_in
from biortho.sensing.posterior import Posterior
from biortho.sensing.prior import Cells, Prior
from biortho.sensing.probes import checked_probes
from biortho.sensing.ranking import Ranking

N, NOISE = 40, 0.005
GRID = np.linspace(0, 1, N)


def pulses(times, grid=GRID):
    return np.exp(-(((grid - 0.3 - 0.4 * np.asarray(times)[:, None]) / 0.15) ** 2))


SNAPSHOTS, UNSEEN = pulses(np.linspace(0, 1, 50)), pulses(np.random.default_rng(0).random(400))


@cache
def fitted():
    return biortho.fit(SNAPSHOTS, latent=1, widths=[6, 4], steps=600, members=1)


@cache
def placed(count=4):
    return place_sensors(fitted(), SNAPSHOTS, count=count, noise=NOISE)


def read(sensors, states=UNSEEN):
    return states[:, sensors.rows] + np.random.default_rng(1).normal(
        0, sensors.noise, (len(states), len(sensors.rows))
    )


def error(estimates, states=UNSEEN):
    return np.linalg.norm(estimates - states) / np.linalg.norm(states)


def coverage(sensors, states=UNSEEN, readings=None):
    readings = read(sensors, states) if readings is None else readings
    estimates, deviations, _ = sensors.estimate(readings, return_std=True, return_flags=True)
    return np.mean(np.abs(estimates - states) <= 1.96 * deviations)


def ideal_error(rows):
    """That of the posterior mean over the true family of pulses."""
    family = pulses(np.linspace(0, 1, 1500))
    readings = UNSEEN[:, rows] + np.random.default_rng(1).normal(0, NOISE, (len(UNSEEN), len(rows)))
    misfits = np.square(readings[:, None] - family[:, rows]).sum(2) / NOISE**2
    return error(scipy.special.softmax(-misfits / 2, axis=1) @ family)


@pytest.mark.parametrize("count", [2, 4])
def test_estimates_are_nearly_those_of_one_who_knows_the_true_manifold(count):
    sensors = placed(count)
    found = error(sensors.estimate(read(sensors)))
    assert len(set(sensors.rows)) == count
    assert found < 1.15 * ideal_error(sensors.rows)
    assert found == pytest.approx(sensors.errors[-1], rel=0.25)
    assert 0.92 < coverage(sensors) < 0.98


def test_the_rows_are_nearly_the_best_that_there_are():
    slopes = np.gradient(SNAPSHOTS, axis=0) ** 2
    slopes /= slopes.sum(1, keepdims=True)

    def bound(rows):
        """The Cramér-Rao bound along the curve, up to a factor."""
        return np.sqrt(np.mean(1 / slopes[:, rows].sum(-1), axis=0))

    assert bound(placed().rows) < 1.02 * bound(np.array(list(itertools.combinations(range(N), 4)))).min()
    assert (np.diff(placed().errors) < 0).all()


@pytest.mark.parametrize("readings", [2, 5])
def test_the_posterior_is_that_of_a_mixture_of_gaussians(readings):
    random = np.random.default_rng(0)
    points, design = random.normal(size=(12, 3)), random.normal(size=(readings, 3))
    prior = Prior([Cells(points, np.arange(12).reshape(2, 6), np.array([0.3, 0.7]), 1.0)])
    posterior, y = Posterior(prior, design), random.normal(size=readings)
    chances, means, covariances, misfits = [], [], [], []
    for share, cell in zip((0.3, 0.7), points.reshape(2, 6, 3), strict=True):
        mean, covariance = cell.mean(0), np.cov(cell.T, bias=True)
        scatter = design @ covariance @ design.T + np.eye(readings)
        chances.append(share * scipy.stats.multivariate_normal(design @ mean, scatter).pdf(y))
        misfits.append((y - design @ mean) @ np.linalg.solve(scatter, y - design @ mean))
        covariances.append(np.linalg.inv(np.linalg.inv(covariance) + design.T @ design))
        means.append(covariances[-1] @ (np.linalg.solve(covariance, mean) + design.T @ y))
    expected = np.average(covariances, 0, chances) + np.cov(np.transpose(means), aweights=chances, bias=True)

    innovations = posterior.innovations(y[None])
    probabilities = posterior.probabilities(innovations, np.ones(1))
    found = posterior.means(innovations, probabilities)
    assert_allclose(innovations.misfits[:, 0], misfits)
    assert_allclose(found[0], np.average(means, 0, chances))
    assert_allclose(
        posterior.covariances(innovations, probabilities, found)[0], expected, atol=0.02 * expected.max()
    )


def test_a_groups_worth_is_the_variance_that_its_readings_remove():
    random = np.random.default_rng(0)
    design, factor = random.normal(size=(9, 3)), random.normal(size=(3, 3))
    groups, covariance = [[0, 4], [1, 2, 3, 5, 6], [7], [8]], factor @ factor.T
    left = [np.trace(np.linalg.inv(np.linalg.inv(covariance) + design[g].T @ design[g])) for g in groups]
    worth = Ranking(design, checked_probes(9, groups=groups), 0)._worth(np.arange(4), covariance[None])
    assert_allclose(worth, np.trace(covariance) - np.array(left))


def test_estimates_take_any_batch_shape_and_tensors():
    sensors = placed()
    readings = read(sensors)[:6]
    states, deviations = sensors.estimate(readings, return_std=True)
    assert_allclose(sensors.estimate(readings.reshape(2, 3, 4)), states.reshape(2, 3, N))
    one = sensors.estimate(torch.tensor(readings[2]), return_std=True, return_flags=True)
    assert_allclose(torch.stack(one[:2]), [states[2], deviations[2]], rtol=1e-6, atol=1e-12)
    assert one[2].shape == ()
    assert sensors.estimate(readings[:0]).shape == (0, N)
    assert_allclose(pickle.loads(pickle.dumps(sensors)).estimate(readings), states)


def test_a_nan_reading_is_a_failed_sensor():
    sensors, readings = placed(), read(placed())
    whole = sensors.estimate(readings)
    readings[::2, 1] = np.nan
    readings[1] = np.nan
    states, deviations = sensors.estimate(readings, return_std=True)
    assert_allclose(states[3::2], whole[3::2], atol=1e-12)
    assert error(states[::2], UNSEEN[::2]) < 1.3 * ideal_error(np.delete(sensors.rows, 1))
    assert 0.9 < coverage(sensors, UNSEEN[::2], readings[::2]) < 0.99
    assert_allclose(states[1], SNAPSHOTS.mean(0), atol=0.03)
    assert_allclose(deviations[1], SNAPSHOTS.std(0), rtol=0.3, atol=0.01)


@pytest.mark.parametrize("fault", [0.2, 1e6, 1e300])
def test_readings_that_no_state_explains_are_flagged(fault):
    readings = read(placed())
    readings[::2, 0] += fault
    states, flags = placed().estimate(readings, return_flags=True)
    assert np.isfinite(states).all()
    assert flags[::2].mean() > 0.95
    assert not flags[1::2].any()
    with pytest.warns(RuntimeWarning, match="no state of the model explains"):
        placed().estimate(readings)


def test_intervals_hold_where_the_model_misses_far_more_than_the_noise():
    random = np.random.default_rng(0)
    waves = np.sin(np.pi * np.arange(1, 9)[:, None] * GRID) / np.arange(1, 9)[:, None]
    states = random.normal(size=(500, 8)) @ waves
    sensors = place_sensors(LinearProjection(N, 1, seed=0), states[:100], count=3, noise=1e-3)
    assert 0.9 < coverage(sensors, states[100:]) < 0.99
    # For Gaussian states the best estimator is linear.
    covariance = waves.T @ waves
    best = states[100:, sensors.rows] @ np.linalg.solve(
        covariance[np.ix_(*[sensors.rows] * 2)], covariance[sensors.rows]
    )
    assert error(
        sensors.estimate(read(sensors, states[100:]), return_flags=True)[0], states[100:]
    ) < 1.15 * error(best, states[100:])


def test_intervals_hold_with_few_snapshots():
    few = pulses(np.linspace(0, 1, 10))
    model = biortho.fit(few, latent=1, widths=[4], steps=200, members=1)
    assert 0.9 < coverage(place_sensors(model, few, count=3, noise=NOISE)) < 0.995


def test_validation_snapshots_calibrate_the_intervals():
    rougher = UNSEEN + 0.02 * np.random.default_rng(2).normal(size=UNSEEN.shape)
    sensors = place_sensors(fitted(), SNAPSHOTS, 4, NOISE, fixed=placed().rows, validation=rougher[:200])
    assert coverage(placed(), rougher[200:]) < 0.8 < 0.92 < coverage(sensors, rougher[200:]) < 0.98


def test_fixed_forbidden_dear_and_noisy_rows():
    usual = placed().rows
    sensors = place_sensors(fitted(), SNAPSHOTS, 4, NOISE, fixed=[39, 2], forbidden=np.isin(range(N), usual))
    assert sensors.rows[:2].tolist() == [39, 2]
    assert not set(sensors.rows) & set(usual)
    on_odd_rows = np.arange(N) % 2
    for options in ({"noise": NOISE, "cost": 1 + 99 * on_odd_rows}, {"noise": NOISE * (1 + 9 * on_odd_rows)}):
        assert not (place_sensors(fitted(), SNAPSHOTS, 3, **options).rows % 2).any()


def test_a_probe_reads_its_whole_group_and_variables_count_alike():
    def both(x):
        return np.hstack([1e6 * x, 1e-3 * np.gradient(x, axis=1)])

    model, groups = ProjAE([2 * N, 2, 1], seed=0), np.arange(2 * N).reshape(2, N).T
    noise = np.repeat([1e6, 1e-4], N) * NOISE
    sensors = place_sensors(model, both(SNAPSHOTS), 2, noise, groups=groups, fixed=[N + 15], scaling=2)
    assert sensors.probes[0].tolist() == [15, N + 15]
    assert sensors.rows[3] == sensors.rows[2] + N
    estimates = sensors.estimate(read(sensors, both(UNSEEN)))
    assert all(error(estimates[:, part], both(UNSEEN)[:, part]) < 0.03 for part in groups.T)


class Blind(Autoencoder):
    """A model that is the same on every mesh."""

    def _normalized_maps(self, q):
        n = self.widths[0]
        return Maps([lambda x, v: (0 * x[..., :1], v)], [lambda z, v: (z.expand(-1, n), v)], n, 1)


@pytest.mark.parametrize("mass_matrix", [False, True])
def test_refining_half_of_the_mesh_leaves_the_weighted_result_unchanged(mass_matrix):
    cells = np.r_[np.arange(N), np.arange(N // 2)]
    volumes = 1 / np.bincount(cells)[cells]
    results = []
    for columns, weights in ((cells[:N], np.ones(N)), (cells, volumes), (cells, None)):
        if mass_matrix and len(columns) > N and weights is not None:
            twins = scipy.sparse.csr_array(columns[:, None] == columns)
            weights = (scipy.sparse.diags_array(weights) + twins * weights**2) / 2
        flat = Blind([len(columns), 1], None, None)
        sensors = place_sensors(
            flat, SNAPSHOTS[:, columns], 3, NOISE, weights=weights, forbidden=range(N, len(columns))
        )
        estimates = sensors.estimate(read(sensors), return_std=True)
        results.append((sensors.rows, sensors.errors, *(array[:, :N] for array in estimates)))
    for coarse, refined in zip(*results[:2], strict=True):
        assert_allclose(refined, coarse, rtol=5e-3, atol=1e-6)
    assert results[2][1] != pytest.approx(results[0][1], rel=1e-3)


def test_a_large_state_takes_the_short_list_and_single_precision(monkeypatch):
    monkeypatch.setattr("biortho.sensing.placement._LARGE_BASIS", 0)
    grid = np.linspace(0, 1, 30 * N)
    sensors = place_sensors(ProjAE([len(grid), 2, 1], seed=0), pulses(np.linspace(0, 1, 50), grid), 2, NOISE)
    unseen = pulses(np.random.default_rng(0).random(400), grid)
    assert error(sensors.estimate(read(sensors, unseen)), unseen) < 1.15 * ideal_error(placed(2).rows)


@pytest.mark.parametrize(
    "model",
    [
        StandAE([N, 4, 2], seed=0),
        ProjAE([N, 4, 2], "overparam", seed=0, equilibrium=np.zeros(N), rows=range(5, 35)),
        ProjAE([N, 4, 2], seed=0, parameter_size=1),
        SimpleNamespace(model=LinearProjection(N, 2, seed=0)),
    ],
    ids=["StandAE", "equilibrium", "parameters", "result"],
)
def test_even_an_untrained_model_of_any_kind_gives_good_estimates(model):
    trajectories = torch.tensor(SNAPSHOTS, dtype=torch.float32).reshape(2, 25, N)
    sensors = place_sensors(model, trajectories, 4, NOISE, fixed=placed().rows, q=[[0.0], [1.0]])
    assert error(sensors.estimate(read(sensors))) < 1.3 * ideal_error(sensors.rows)


@pytest.mark.parametrize("options", [{}, {"equilibrium": GRID}, {"constraint": np.ones((1, N))}])
def test_the_decoder_in_coordinates_is_the_decoder(options):
    model, random = ProjAE([N, 5, 3, 2], seed=0, dtype=torch.float64, **options), np.random.default_rng(0)
    model.scale.fill_(3)
    model.center.copy_(torch.tensor(GRID**2))
    codes, dual = random.normal(size=(7, 2)), random.normal(size=(N, 4))
    assert_allclose(decoder_in(model, GRID, dual)(codes), (decoded(model, codes) - GRID) @ dual, atol=1e-10)


def test_exact_readings_constant_entries_and_repeated_snapshots():
    def padded(x):
        return np.c_[x[:, ::4], np.full(len(x), 7.0), np.zeros(len(x))]

    sensors = place_sensors(
        LinearProjection(12, 1, seed=0), padded(SNAPSHOTS).repeat(2, 0), 12, 0, fixed=range(12)
    )
    assert_allclose(sensors.estimate(padded(UNSEEN), return_flags=True)[0], padded(UNSEEN), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"count": 0}, "count must be"),
        ({"count": 41}, "more than the 40 available rows"),
        ({"fixed": [1, 2, 3, 4]}, "less than the 4 fixed rows"),
        ({"forbidden": range(38)}, "the 2 available rows; 38 of the 40 are forbidden"),
        ({"fixed": [5, 6], "forbidden": {6}}, "fixed and forbidden share the rows 6"),
        ({"fixed": [5], "forbidden": [9], "groups": [[5, 9]]}, "fixed rows 5 to the forbidden rows 9"),
        ({"groups": [[1, 2], [2, 3]]}, "repeat the rows 2"),
        ({"groups": [1, 2]}, "list of lists"),
        ({"fixed": [40]}, "fixed has the rows 40"),
        ({"forbidden": [0.5]}, "forbidden must list"),
        ({"cost": [1, 2]}, "cost must be one real number, or one for each"),
        ({"noise": -GRID}, "noise must be finite and not negative"),
        ({"snapshots": SNAPSHOTS.T}, "40"),
        ({"snapshots": SNAPSHOTS[:3]}, "at least 4"),
        ({"snapshots": np.ones((9, N))}, "all the same"),
        ({"model": "model.safetensors"}, "must be an autoencoder"),
        ({"model": ProjAE([N, 2], parameter_size=1)}, "parameters q"),
    ],
)
def test_what_cannot_be_met_is_named(options, told):
    with pytest.raises(InputError, match=told):
        place_sensors(**{"model": fitted(), "snapshots": SNAPSHOTS, "count": 3, "noise": NOISE} | options)


@pytest.mark.parametrize(
    ("readings", "told"),
    [(UNSEEN, "sensors.rows"), ([0, np.inf, 0, 0], "infinite"), ([1j] * 4, "real"), ("abcd", "numbers")],
)
def test_bad_readings_are_named(readings, told):
    with pytest.raises(InputError, match=told):
        placed().estimate(readings)
