import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import biortho
from biortho.fitting.accuracy import measure_errors


def counted(x, chunks):
    """A Dask array, and how often each of its chunks has been made."""
    array = da.from_array(x, chunks)
    reads = np.zeros(array.numblocks, int)

    def count(block, block_id=None):
        reads[block_id] += 1
        return block

    return array.map_blocks(count, meta=x[:0], name="counted"), reads


@pytest.mark.parametrize(("chunks", "scaling"), [((30, -1), "auto"), ((-1, 150), "entries")])
def test_errors_without_a_pass_are_those_of_the_model_itself(chunks, scaling, pulses, small_blocks):
    x = pulses * (1 + 1e-7 * np.random.default_rng(0).normal(size=pulses.shape))
    result = biortho.fit(
        da.from_array(x, chunks), 2, steps=20, members=1, scaling=scaling, weights=np.linspace(1, 2, 600)
    )
    found, expected = result.errors, measure_errors(result.tested_model, x, result.split, result.scaling)
    assert_allclose(found.by_snapshot, expected.by_snapshot, rtol=1e-6)
    assert found.held_out_centred == pytest.approx(expected.held_out_centred, rel=1e-6)
    assert_allclose(found.by_variable, expected.by_variable, rtol=1e-6)


@pytest.mark.parametrize("chunks", [(30, -1), (-1, 150)])
def test_fit_reads_no_chunk_more_than_five_times(chunks, pulses, small_blocks):
    array, reads = counted(pulses.astype(np.float32), chunks)
    assert biortho.fit(array, 2, steps=20, members=1).model.dtype == torch.float32
    assert reads.min() >= 4 and reads.max() <= 5


def test_lazy_snapshots_give_the_errors_of_those_in_memory(pulses, request):
    x = pulses[:, :300] + np.random.default_rng(0).normal(size=(120, 300))
    plain = biortho.fit(x, 2, effort="quick")
    request.getfixturevalue("small_blocks")
    lazy = biortho.fit(da.from_array(x, (30, 100)), 2, effort="quick")
    assert lazy.errors.held_out == pytest.approx(plain.errors.held_out, rel=0.01)
    assert lazy.pod_errors.held_out == pytest.approx(plain.pod_errors.held_out, rel=1e-4)
