import derive_coefficients
import numpy as np
import pytest

from nested_dask._simd.maths import coefficients, inverse_normal


def test_the_script_gives_the_coefficients_in_use():
    in_use = {name: value for name, value in vars(coefficients).items() if name.isupper()}
    assert {name: fit for name, (fit, _) in derive_coefficients.polynomials().items()} == in_use


@pytest.mark.parametrize(("halving", "piece"), [(0, 0), (30, 17), (60, 0), (61, 63)])
def test_the_script_gives_the_cubics_of_the_normal_quantile(halving, piece):
    low, high = 2.0 ** (halving - 63) * (1 + np.array([piece, piece + 1]) / 64)
    derived, error = derive_coefficients.quantile_cubic(low, high)
    in_use = inverse_normal.cubics()[64 * halving + piece] / inverse_normal.UNIT ** np.arange(4)
    # Rounding at the nodes moves the coefficients far more than it moves the values.
    np.testing.assert_allclose(in_use, derived, rtol=1e-6)
    assert error < 1e-10
