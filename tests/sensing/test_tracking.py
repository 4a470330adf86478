"""The filter and the smoother against filterpy's, and against the truth of a forced plant."""

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose

import biortho
from biortho import InputError
from biortho.cli.main import main
from biortho.data.layout import StateLayout
from biortho.dynamics import Burgers, simulate
from biortho.rom import EncoderROM, TensorROM, pod
from biortho.sensing import Tracker

N, DT, STEPS, NOISE, ROWS = 16, 0.05, 80, 0.03, [4, 11]
SYSTEM, NAMES = Burgers(N, viscosity=0.1), tuple(f"w{k}" for k in range(N))
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def forced(count, seed):
    generator = np.random.default_rng(seed)
    speeds, grid = generator.uniform(1, 4, (count, 1, 1)), np.linspace(-1, 1, N + 2)[1:-1]
    starts = generator.uniform(-1, 1, (count, 1)) * np.sin(np.pi * grid)
    return simulate(
        SYSTEM, starts, DT, STEPS, np.sin(speeds * DT * np.arange(STEPS + 1)[:, None]), substeps=2
    )


@pytest.fixture(scope="module")
def plant():
    """The ROM, its data, and an unseen run's states, inputs and readings."""
    data, test = forced(8, 0), forced(1, 1)
    rom = TensorROM(pod(data.x, 4), SYSTEM).calibrate(data)
    rom.model.layout, rom.drive_names = StateLayout((N,), names=NAMES), ("push",)
    x = test.x[0].numpy()
    return (
        rom,
        data,
        x,
        test.u[0].numpy(),
        x[:, ROWS] + np.random.default_rng(2).normal(0, NOISE, (len(x), 2)),
    )


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_filterpy_gives_the_same_numbers(plant):
    rom, _, _, _, y = plant
    tracker, y = Tracker(rom, ROWS, 0.3), y[:12]
    points = MerweScaledSigmaPoints(4, alpha=1, beta=0, kappa=0)  # These are the cubature's.
    peer = UnscentedKalmanFilter(
        4, 2, DT, lambda z: rom.decode(z)[ROWS], lambda z, dt: rom.step(z, dt, 0.5), points
    )
    peer.x, peer.P = rom.errors.mean, rom.errors.covariance
    peer.Q, peer.R = rom.errors.process_noise(DT), np.diag(tracker.variance)
    means, covariances = [], []
    for reading in y:
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(reading)
        means.append(peer.x), covariances.append(peer.P)
        peer.predict()
    filtered = np.array(means), np.array(covariances)
    for smooth, (z, covariance, *_) in ((False, filtered), (True, peer.rts_smoother(*filtered))):
        ours = tracker.run(y, [0.5], smooth)
        assert_allclose(ours.z, z, atol=1e-9)
        assert_allclose(ours.covariance, covariance, atol=1e-9)


def test_it_beats_single_readings_and_knows_its_error(plant):
    rom, data, x, u, y = plant
    single = biortho.place_sensors(rom.model, data, 2, NOISE, fixed=ROWS).estimate(y, return_flags=True)[0]
    filtered, smoothed = (biortho.track(rom, y, rows=ROWS, noise=NOISE, u=u, smooth=s) for s in (False, True))
    assert error(smoothed.x, x) < error(filtered.x, x) < error(single, x) / 1.5
    assert 0.9 < np.mean(np.abs(filtered.x - x) < 1.96 * filtered.std) < 1


def test_streaming_and_the_plain_rom_give_the_same(plant):
    rom, _, _, u, y = plant
    y = np.where(np.arange(24).reshape(12, 2) % 5 < 2, np.nan, y[:12])
    whole, tracker = biortho.track(rom, y, rows=ROWS, noise=NOISE, u=u[:12]), Tracker(rom, ROWS, NOISE)
    each = [tracker.update(y[k], u[k - 1 : k + 1] if k else None) for k in range(12)]
    assert_allclose([estimate.x for estimate in each], whole.x, atol=1e-10)
    plain = EncoderROM(rom.model, SYSTEM, errors=rom.errors, dt=DT)
    assert_allclose(biortho.track(plain, y, rows=ROWS, noise=NOISE, u=u[:12]).std, whole.std, atol=1e-10)


def test_a_dead_sensor_is_as_good_as_none(plant):
    rom, _, _, u, y = plant
    both = biortho.track(rom, y * [1, np.nan], rows=ROWS, noise=NOISE, u=u)
    assert_allclose(both.x, biortho.track(rom, y[:, 0], rows=ROWS[:1], noise=NOISE, u=u).x, atol=1e-10)


@pytest.mark.parametrize("smooth", [False, True])
def test_it_recovers_from_a_wild_reading(plant, smooth):
    rom, _, x, u, y = plant
    y = y.copy()
    y[30, 0] = -9999
    with pytest.warns(RuntimeWarning, match="far from what the ROM predicts"):
        found = biortho.track(rom, y, rows=ROWS, noise=NOISE, u=u, smooth=smooth)
    assert np.flatnonzero(found.flags).tolist() == [30]
    assert error(found.x[20:], x[20:]) < 0.1


def test_it_finds_the_state_again_after_a_jump(plant):
    rom, _, x, u, y = plant
    found = Tracker(rom, ROWS, NOISE).run(np.r_[-y[:30], y], np.r_[-u[:30], u])
    assert found.flags[30] and error(found.x[60:], x[30:]) < 0.1


def test_sensors_for_tracking_keep_the_constraints_and_beat_most_others(plant):
    rom, data, x, u, _ = plant
    noisy = x + np.random.default_rng(3).normal(0, NOISE, x.shape)

    def tracked(rows):
        return error(Tracker(rom, rows, NOISE).run(noisy[:, rows], u).x, x)

    rows = biortho.place_sensors(rom, data, 2, NOISE, forbidden=[7, 8]).rows
    assert not {7, 8} & set(rows)
    assert tracked(rows) < np.median([tracked([row, (3 * row + 1) % N]) for row in range(N)])
    assert biortho.place_sensors(
        rom, data, 2, NOISE, fixed=[7], cost=1 + 1e6 * (np.arange(N) != 2)
    ).rows.tolist() == [7, 2]


def test_tables_and_the_command_go_by_name_and_time(plant, tmp_path, monkeypatch, capsys):
    rom, _, _, u, y = plant
    monkeypatch.chdir(tmp_path)
    y = y[::2].copy()
    y[5], y[7, 1] = np.nan, np.nan
    expected = biortho.track(rom, y, rows=ROWS, noise=NOISE, dt=2 * DT, u=u[::2], smooth=True)
    table = pd.DataFrame({"t": 2 * DT * np.arange(len(y)), "w11": y[:, 1], "push": u[::2, 0], "w4": y[:, 0]})
    timed = table.set_index("t")
    assert_allclose(
        biortho.track(rom, timed, rows=["w4", "w11"], noise=NOISE, u=timed, smooth=True).x, expected.x
    )

    biortho.save(rom, "rom.safetensors")
    table.to_csv("log.csv", index=False)
    table[["t", "w4", "w11"]].to_csv("bare.csv", index=False)
    pd.DataFrame({"t": DT * np.arange(len(u)), "push": u[:, 0]}).to_csv("push.csv", index=False)
    np.save("log.npy", y)
    command = f"estimate rom.safetensors --noise {NOISE} --smooth --out x.npy --std s.npy --overwrite "
    for rest in ("log.csv", "bare.csv --inputs push.csv", "log.csv --rows w4,11"):
        assert main((command + rest).split()) == 0
        assert_allclose([np.load("x.npy"), np.load("s.npy")], [expected.x, expected.std], atol=1e-8)
    assert main((command + "log.npy --rows 4,11 --inputs 0.5 --dt 0.1").split()) == 0
    for rest, told in (
        ("log.npy", "--rows or --sensors"),
        ("bare.csv", "push"),
        ("log.csv --dt 1", "0.1 apart"),
    ):
        assert main((command + rest).split()) == 2
        assert told in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"rows": [4, 99]}, "rows are 0 to 15"),
        ({"rows": ["w4", "v"]}, "no entry 'v'"),
        ({"rows": [4]}, r"shape \(N, 1\)"),
        ({"noise": None}, "standard deviation"),
        ({"noise": [0.1, -1]}, "not negative"),
        ({"u": np.zeros((5, 1))}, "u has shape"),
        ({"readings": [[0, np.inf]]}, "infinite"),
    ],
)
def test_bad_input_is_named(plant, changes, told):
    with pytest.raises(InputError, match=told):
        biortho.track(plant[0], **{"readings": plant[4], "rows": ROWS, "noise": NOISE} | changes)


def test_a_rom_without_errors_says_how_to_get_them(plant):
    with pytest.raises(InputError, match="calibrate"):
        biortho.track(TensorROM(plant[0].model, SYSTEM), plant[4], rows=ROWS, noise=NOISE, dt=DT)
