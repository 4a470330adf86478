from dataclasses import astuple

import numpy as np
import pytest

from biortho.kernels.activations import hyperbola
from biortho.kernels.matrices import zeros
from biortho.kernels.program import Program
from biortho.models.activations import Hyperbola


@pytest.mark.parametrize("dtype, decades", [(np.float32, 15), (np.float64, 100)])
def test_the_hyperbola_is_right_to_rounding_at_every_size(dtype, decades):
    function = Hyperbola.with_angle(np.pi / 8)
    x = (np.logspace(-decades, decades, 320) * np.array([[1], [-1]])).astype(dtype)
    values, slopes = zeros((2, *x.shape), dtype)
    values[:] = x
    with Program() as program:
        hyperbola(values, slopes, values[:0], slopes[:0], *astuple(function))
    program.run()

    gain, shift, slope, spread = map(np.longdouble, astuple(function))
    w = gain * x.astype(np.longdouble) - shift
    secant = (w - shift) / (np.hypot(w, 1) + np.hypot(shift, 1))
    rounding = 20 * np.finfo(dtype).eps
    np.testing.assert_allclose(values, x * (slope + spread * secant), rtol=rounding)
    np.testing.assert_allclose(slopes, slope + spread * w / np.hypot(w, 1), rtol=rounding)
