import pickle

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from biortho import InputError
from biortho.coordinates import passes
from biortho.coordinates.repeats import originals
from biortho.coordinates.scaling import choose_scaling
from biortho.coordinates.space import Coordinates
from biortho.coordinates.tiling import patches
from biortho.data.lazy import LazyMatrix, as_index
from biortho.data.objects import as_snapshots
from biortho.data.weights import checked_weights

pytestmark = pytest.mark.usefixtures("small_blocks")


class Counting:
    """A chunked array that counts how often each chunk is read."""

    def __init__(self, values, chunks):
        self.values, self.shape, self.dtype, self.chunks = values, values.shape, values.dtype, chunks
        self.reads = np.zeros(-(-np.array(values.shape) // chunks), int)

    def __getitem__(self, box):
        spans = zip(box, self.chunks, strict=True)
        self.reads[tuple(slice(span.start // size, -(-span.stop // size)) for span, size in spans)] += 1
        return self.values[box]


def stored(kind, x, folder):
    if kind in "CF":
        np.save(folder / "x.npy", np.asarray(x, order=kind))
        return np.load(folder / "x.npy", mmap_mode="r")
    if kind == "hdf5":
        with h5py.File(folder / "x.h5", "w") as file:
            file.create_dataset("x", data=x, chunks=(7, 50), compression="gzip")
        return h5py.File(folder / "x.h5")["x"]
    if kind == "zarr":
        return zarr.create_array(folder / "x.zarr", data=x, chunks=(60, x.shape[1]))
    return da.from_array(x, chunks=(-1, 200))


@pytest.mark.parametrize("kind", ["C", "F", "hdf5", "zarr", "dask"])
def test_each_kind_of_array_is_read_right_and_pickles(kind, pulses, tmp_path):
    pulses[:, 200:410] = np.nan
    snapshots = as_snapshots(stored(kind, pulses, tmp_path), lazy=True)
    matrix, expected = pickle.loads(pickle.dumps(snapshots.values)), as_snapshots(pulses)
    assert isinstance(matrix, LazyMatrix)
    assert_array_equal(snapshots.layout.mask, expected.layout.mask)
    assert_array_equal(matrix[[5, 3, 4, 4]], expected.values[[5, 3, 4, 4]])
    assert_allclose(choose_scaling(matrix, np.arange(9, 99)).deviation, expected.values[9:99].std(0), 1e-9)


def test_a_view_of_a_memory_map_is_read_as_that_view(pulses, tmp_path):
    view = stored("C", pulses, tmp_path)[3::2, 10:500:3].T
    assert_array_equal(as_snapshots(view, lazy=True).values[:], pulses[3::2, 10:500:3].T)


def test_patches_of_any_arrangement_cover_the_matrix_once():
    random = np.random.default_rng(0)
    for _ in range(25):
        shape = random.integers(2, 12, 4)
        values, (run, time) = random.normal(size=shape), random.permutation(4)[:2].tolist()
        piece = LazyMatrix.of(Counting(values, tuple(random.integers(1, shape + 1))), time, run)
        expected = np.moveaxis(values, (run, time), (0, 1)).reshape(piece.shape)
        columns = random.permutation(2 * piece.shape[1])[: piece.shape[1]]
        matrix = LazyMatrix.stacked([LazyMatrix.beside([piece, -expected]).take(columns), expected])
        expected = np.vstack([np.hstack([expected, -expected])[:, columns], expected])
        for whole_rows in (False, True):
            found = np.zeros(matrix.shape)
            for patch in patches(matrix, 4, whole_rows):
                found[as_index(patch.rows), as_index(patch.columns)] += np.vstack(patch.blocks)
            assert_array_equal(found, expected)


def weights_of(kind, n):
    volumes = np.linspace(1, 5, n)
    coupling = volumes[1:] / 5 * (np.arange(1, n) != n // 2)
    mass = scipy.sparse.diags_array([coupling, volumes, coupling], offsets=[-1, 0, 1])
    return checked_weights({"none": None, "volumes": volumes, "mass": mass}[kind], n)


@pytest.mark.parametrize("kind", ["none", "volumes", "mass"])
def test_streamed_coordinates_are_those_of_the_svd(kind, pulses, monkeypatch):
    monkeypatch.setattr(passes, "_TILE", 2**11)
    monkeypatch.setattr(passes, "_NARROWEST_TILE", 16)
    matrix, rows, weights = LazyMatrix.of(pulses), np.arange(100), weights_of(kind, 600)
    scaling, plain = (choose_scaling(data, rows, "auto", weights) for data in (matrix, pulses))
    assert scaling.variable_count == 2
    assert_allclose(scaling.unit, plain.unit, rtol=0.25 if kind == "mass" else 1e-9)

    coordinates = Coordinates.of(matrix, rows, scaling, 8)
    scaled = (pulses - scaling.center) / scaling.unit
    values = np.linalg.svd((scaled if weights is None else weights.whiten(scaled))[rows], compute_uv=False)
    assert_allclose(coordinates.modes.values, values[:8], rtol=1e-6)
    assert coordinates.modes.energy == pytest.approx(values @ values)
    c = coordinates.compress(matrix)
    assert_allclose(c, coordinates.compress(pulses), atol=1e-10)
    few = coordinates.leading(3)
    assert_allclose(few.distances(matrix, c[:, :3] / 2), few.distances(pulses, c[:, :3] / 2), rtol=1e-8)
    if kind != "mass":
        assert_allclose(
            *(coordinates.misses(data, [c[rows]], rows) for data in (matrix, pulses)), 1e-6, 1e-20
        )


def test_a_sketch_finds_the_modes_of_a_slowly_decaying_spectrum():
    random, rows = np.random.default_rng(0), np.arange(150)
    x = (random.normal(size=(150, 150)) / np.arange(1, 151)) @ random.normal(size=(150, 3000))
    matrix = LazyMatrix.of(x)
    errors = Coordinates.of(matrix, rows, choose_scaling(matrix, rows), 32).modes.errors
    squares = np.linalg.svd(x - x.mean(0), compute_uv=False) ** 2
    assert_allclose(errors, np.sqrt(np.cumsum(squares[::-1])[::-1] / squares.sum())[:33], rtol=0.01)


def test_errors_near_rounding_do_not_cancel(pulses):
    x, rows = pulses[:, 300:] - 5, np.arange(120)
    x += 1e-13 * np.random.default_rng(0).normal(size=x.shape)
    matrix = LazyMatrix.of(x)
    coordinates = Coordinates.of(matrix, rows, choose_scaling(matrix, rows), 4)
    c = coordinates.compress(matrix)
    assert_allclose(coordinates.distances(matrix, c), coordinates.distances(x, c), rtol=1e-3)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_repeats_are_found_across_chunks(dtype, pulses):
    x = np.vstack([pulses, -pulses[:5], pulses[17:40]]).astype(dtype)
    matrix = LazyMatrix.stacked([LazyMatrix.of(Counting(x[:130], (9, 70))), x[130:]])
    assert originals(matrix).tolist() == [*range(125), *range(17, 40)]


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ((70, 3), np.nan, "snapshot 70 .* entry 3"),
        ((70, 3), np.inf, "snapshot 70"),
        (0, np.nan, "snapshot 0"),
        ((0, slice(100, 500)), np.nan, "the first is NaN"),
    ],
)
def test_a_gap_that_moves_is_refused(place, value, message, pulses):
    pulses[place] = value
    with pytest.raises(InputError, match=message):
        originals(as_snapshots(Counting(pulses, (10, 100)), lazy=True).values)


@pytest.mark.parametrize("kind", ["none", "volumes", "mass"])
def test_a_scaling_as_weights_gives_the_norm_of_the_scaled_states(kind, pulses):
    scaling = choose_scaling(pulses, np.arange(120), "auto", weights_of(kind, 600))
    changes = pulses - scaling.center
    ratios = scaling.as_weights().squared_norms(changes) / scaling.squares(changes / scaling.unit).sum(1)
    assert_allclose(ratios, ratios[0])
