"""The expansions, against cases where the law of X_K is known exactly.

Expected coefficients are Taylor coefficients in h of those exact laws, found on a circle in the
complex plane. That shares nothing with the Bell polynomials under test.
"""

import math

import numpy as np
import pytest
from scipy import special
from scipy.stats import norm

import nested_dask as nd
from nested_dask import theory

NODES, CHANCES = np.polynomial.hermite_e.hermegauss(120)
CHANCES /= CHANCES.sum()


def taylor_coefficient(function, order, radius=0.05):
    circle = radius * np.exp(2j * np.pi * np.arange(64) / 64)
    return np.mean([function(h) / h**order for h in circle]).real


def cos_derivative(degree):
    return np.cos(NODES + degree * np.pi / 2)


def gamma_cumulants(scale):
    """k_2, k_3, ... of an exponential draw with this scale."""
    return [math.factorial(j - 1) * scale**j for j in range(2, 7)]


def gamma_transform(t, h):
    """E exp(i t D), where D is the mean of 1/h centred exponential draws."""
    return np.exp(-np.log1p(-1j * t * h) / h - 1j * t)


def skewed_cosine(h, scale):
    """E cos X_K for F = Y + scale (E - 1)."""
    terms = [np.exp(1j * s * NODES) * gamma_transform(s * scale, h) for s in (1, -1)]
    return CHANCES @ (terms[0] + terms[1]) / 2


def skewed_density(x, h):
    """The density of X_K for F = Y + E - 1, by Fourier inversion."""
    return CHANCES @ (np.exp(-1j * NODES * x) * gamma_transform(NODES, h)) / math.sqrt(2 * np.pi)


def skewed_cdf(x, h):
    change = np.exp(-1j * NODES * x) * (gamma_transform(NODES, h) - 1) / (-1j * NODES)
    return norm.cdf(x) + CHANCES @ change / math.sqrt(2 * np.pi)


def test_the_weights_are_the_published_ones():
    assert theory.level_weights(1).tolist() == [1]
    assert theory.level_weights(2).tolist() == [1, 2]
    assert theory.level_weights(3) == pytest.approx([1, 2 / 3, 8 / 3])
    assert theory.level_weights(4) == pytest.approx([1, 22 / 21, 8 / 21, 64 / 21])


@pytest.mark.parametrize("alpha", [0.5, 1, 2])
@pytest.mark.parametrize(("depth", "root"), [(1, 2), (2, 5), (3, 3), (5, 2)])
def test_the_weights_cancel_each_power_of_h_before_the_last(depth, root, alpha):
    steps = float(root) ** (-alpha * np.arange(depth))
    left = [theory.extrapolation_weights(depth, root, alpha) @ steps**r for r in range(depth + 1)]
    assert left[:-1] == pytest.approx([1] + [0] * (depth - 1), abs=1e-12)
    assert left[-1] == pytest.approx(theory.remaining_bias_factor(depth, root, alpha))


def test_bell_polynomials_count_partitions():
    factorials = [math.factorial(i) for i in range(1, 10)]
    for n in range(1, 9):
        for k in range(1, n + 1):
            lah = math.comb(n - 1, k - 1) * math.factorial(n) / math.factorial(k)
            assert theory.partial_bell(n, k, [1] * n) == special.stirling2(n, k, exact=True)
            assert theory.partial_bell(n, k, factorials) == lah
    assert [theory.partial_bell(n, k, []) for n, k in [(0, 0), (3, 0), (2, 3)]] == [1, 0, 0]
    assert theory.partial_bell(3, 2, [[1, 2], 5]).tolist() == [15, 30]


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_smooth_coefficients_with_gaussian_noise(order):
    # E cos X_K = exp(-1/2 - 2 h).
    exact = math.exp(-0.5) * (-2) ** order / math.factorial(order)
    found = theory.bias_coefficient(order, cos_derivative, [4, 0, 0, 0, 0], CHANCES)
    assert found == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("scale", [1.5, 1 + np.tanh(NODES) / 2], ids=["fixed", "depends on Y"])
def test_smooth_coefficients_with_skewed_noise(order, scale):
    exact = taylor_coefficient(lambda h: skewed_cosine(h, scale), order, radius=0.2)
    found = theory.bias_coefficient(order, cos_derivative, gamma_cumulants(scale), CHANCES)
    assert found == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("x", [-0.4, 1.5, 3.0])
def test_density_and_cdf_coefficients_with_gaussian_noise(order, x):
    def density(h):
        return np.exp(-(x**2) / (2 + 8 * h)) / np.sqrt(np.pi * (2 + 8 * h))

    exact = [
        taylor_coefficient(density, order),
        taylor_coefficient(lambda h: special.ndtr(x / np.sqrt(1 + 4 * h)), order),
    ]
    found = [
        coefficient(order, x, norm.pdf, lambda _: [4, 0, 0, 0])
        for coefficient in (theory.density_coefficient, theory.cdf_coefficient)
    ]
    assert found == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("x", [-0.4, 1.5])
def test_density_and_cdf_coefficients_with_skewed_noise(order, x):
    for coefficient, exact in [
        (theory.density_coefficient, skewed_density),
        (theory.cdf_coefficient, skewed_cdf),
    ]:
        expected = taylor_coefficient(lambda h, exact=exact: exact(x, h), order, radius=0.02)
        found = coefficient(order, x, norm.pdf, lambda _: gamma_cumulants(1.0), reach=2)
        assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("order", [1, 2])
def test_cdf_coefficients_with_noise_that_depends_on_y_beyond_x(order):
    # Y = (X, B) for a fair coin B, and the noise is normal with variance (1 + B) exp(X / 2).
    def variance(x):
        return np.array([[1], [2]]) * np.exp(x / 2)

    def halves(x):
        return np.tile(norm.pdf(x) / 2, (2, 1))

    def cdf(h):
        """Solve X + sqrt(h variance(X)) Z = 0.7 for X, at each node Z."""
        x = np.full((2, len(NODES)), 0.7 + 0j)
        for _ in range(60):
            x = 0.7 - np.sqrt(h) * np.array([[1], [2**0.5]]) * np.exp(x / 4) * NODES
        return special.ndtr(x).mean(axis=0) @ CHANCES

    found = theory.cdf_coefficient(order, 0.7, halves, lambda x: [variance(x), 0])
    assert found == pytest.approx(taylor_coefficient(cdf, order, radius=1e-3), rel=1e-6)


def test_a_density_in_other_units_has_the_same_cdf_coefficients():
    wide = norm(5e3, 1e3).pdf
    found = theory.cdf_coefficient(2, 6.5e3, wide, lambda _: [1e6, 2e9], reach=1e3)
    assert found == pytest.approx(theory.cdf_coefficient(2, 1.5, norm.pdf, lambda _: [1, 2]))


CASES = {
    "cosine": (
        lambda h: math.exp(-0.5 - 2 * h),
        math.exp(-0.5),
        lambda r: theory.bias_coefficient(r, cos_derivative, [4, 0, 0, 0], CHANCES),
    ),
    "cosine, skewed": (
        lambda h: skewed_cosine(h, 1.5).real,
        math.exp(-0.5),
        lambda r: theory.bias_coefficient(r, cos_derivative, gamma_cumulants(1.5), CHANCES),
    ),
    "indicator": (
        lambda h: norm.sf(1.2 / math.sqrt(1 + h)),
        norm.sf(1.2),
        lambda r: -theory.cdf_coefficient(r, 1.2, norm.pdf, lambda _: [1, 0, 0, 0]),
    ),
    "indicator, skewed": (
        lambda h: skewed_cdf(1.5, h).real,
        norm.cdf(1.5),
        lambda r: theory.cdf_coefficient(r, 1.5, norm.pdf, lambda _: gamma_cumulants(1.0)),
    ),
}


def follows_the_theory(case, level_weights, root):
    """Whether the bias falls as h^R, and whether it has the predicted constant."""
    mean, truth, coefficient = case
    depth = len(level_weights)

    def bias(inner_count):
        means = [mean(1 / (inner_count * root**level)) for level in range(depth)]
        return level_weights @ np.diff(means, prepend=0) - truth

    predicted = theory.remaining_bias_factor(depth, root) * coefficient(depth) / 128**depth
    order = math.log2(abs(bias(64) / bias(128)))
    return abs(order - depth) < 0.1, abs(bias(128) / predicted - 1) < 0.06


@pytest.mark.parametrize(("depth", "root"), [(1, 2), (2, 2), (3, 2), (2, 3), (3, 4)])
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_ml2r_leaves_the_predicted_bias_of_order_h_to_the_depth(case, depth, root):
    assert follows_the_theory(case, theory.level_weights(depth, root), root) == (True, True)


WRONG = {
    "none": np.ones(3),
    "another root": theory.level_weights(3, root=3),
    "another alpha": theory.level_weights(3, alpha=0.9),
    "w for W": theory.extrapolation_weights(3),
    "swapped": theory.level_weights(3)[[0, 2, 1]],
    "rounded": np.array([1, 0.67, 2.67]),
}


@pytest.mark.parametrize("weights", WRONG.values(), ids=WRONG)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_wrong_weights_fail_both_checks(case, weights):
    assert follows_the_theory(case, weights, root=2) == (False, False)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: theory.level_weights(0), "depth"),
        (lambda: theory.level_weights(10**6), "at most 100"),
        (lambda: theory.level_weights(2, root=1), "root"),
        (lambda: theory.remaining_bias_factor(2, alpha=0), "alpha"),
        (lambda: theory.partial_bell(4, 2, [1, 2]), "3 entries"),
        (lambda: theory.bias_coefficient(2, cos_derivative, [1]), "2 entries"),
        (lambda: theory.bias_coefficient(1, cos_derivative, 4.0), "list"),
        (lambda: theory.bias_coefficient(1, cos_derivative, [np.ones(3)]), "one shape"),
        (lambda: theory.bias_coefficient(1, cos_derivative, [1], 0 * NODES), "positive sum"),
        (lambda: theory.cdf_coefficient(5, 0, norm.pdf, lambda _: [1] * 5), "at most 4"),
        (lambda: theory.cdf_coefficient(1, 0.5, np.abs, lambda _: [1]), "smaller reach"),
        (lambda: theory.cdf_coefficient(1, np.nan, norm.pdf, lambda _: [1]), "finite"),
        (lambda: theory.cdf_coefficient(1, "1", norm.pdf, lambda _: [1]), "x must be a finite"),
        (lambda: theory.cdf_coefficient(1, 0, norm.pdf, [1]), "cumulants must be a function"),
        (lambda: theory.cdf_coefficient(1, 0, 0.4, lambda _: [1]), "density must be a function"),
        (lambda: theory.bias_coefficient(1, [1, 2], [1]), "derivative must be a function"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(nd.InputError, match=words):
        call()
