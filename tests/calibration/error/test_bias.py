import numpy as np
import pytest
from calibration.made_up import K, levels, peak

from nested_dask._calibration.error.bias import Bias, infer_bias
from nested_dask._calibration.error.peaks import find_peaks
from nested_dask._sampling.bias_decay import AT_KINKS, NO_EXPANSION
from nested_dask._statistics.estimators import Estimator, Estimators

SERIES = 0.2 / K - 0.1 / K**2
PRECISE = [0] * 3 + [1e10] * 5  # K = 8 to 128.
EXTRAPOLATION = Estimator(base=5, top=7, alpha=1.0)


def rms_bias(bias, estimator):
    nodes = Estimators((estimator,), bias.mean.shape[1]).node_weights
    return float(np.sqrt(sum(bias.of(nodes))).item())


def deviation(bias):
    return np.sqrt(np.diagonal(bias.covariance, axis1=1, axis2=2))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_exact_series_is_recovered_at_levels_sampled_or_not(sign):
    bias = infer_bias(levels(PRECISE, means=1 + sign * SERIES))
    assert bias.mean[0, 3:] == pytest.approx(sign * SERIES[3:11], rel=0.02)


def test_an_exact_series_lets_an_extrapolation_be_trusted():
    assert rms_bias(infer_bias(levels(PRECISE, means=1 + SERIES)), EXTRAPOLATION) < SERIES[7] / 100


def test_a_sampler_with_no_expansion_is_never_trusted_so_far():
    bias = infer_bias(levels(PRECISE, means=1 + SERIES, bias_decay=NO_EXPANSION))
    assert rms_bias(bias, EXTRAPOLATION) > SERIES[7] / 20


@pytest.mark.parametrize("order", [0.3, 0.5, 0.75])
def test_a_slower_decay_is_not_taken_for_the_series(order):
    truth = 0.1 * K**-order
    bias = infer_bias(levels(PRECISE, means=1 + truth, bias_decay=AT_KINKS))
    assert bias.mean[0, 7] == pytest.approx(truth[7], rel=0.25)
    assert abs(bias.mean[0, 7] - truth[7]) < 3 * deviation(bias)[0, 7]


def test_erratic_levels_leave_an_extrapolation_in_doubt():
    truth = SERIES * (1 + 0.3 * np.random.default_rng(0).standard_normal(len(K)))
    bias = infer_bias(levels(PRECISE, means=1 + truth))
    left = Estimators((EXTRAPOLATION,), 11).node_weights[0] @ truth[:11]
    assert abs(left) < rms_bias(bias, EXTRAPOLATION) < 3 * abs(left)
    assert np.all(abs(bias.mean[0] - truth[:11]) < 3 * deviation(bias)[0])


def test_a_lone_clear_difference_is_known_to_its_standard_error():
    bias = infer_bias(levels([0] * 4 + [1e6], means=1 + SERIES))
    difference = np.eye(8)[4] - np.eye(8)[3]
    error = np.sqrt(0.01 / 16 / 1e6)
    assert bias.mean[0] @ difference == pytest.approx(SERIES[4] - SERIES[3], abs=error / 10)
    assert np.sqrt(difference @ bias.covariance[0] @ difference) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("count", [1e3, 1e7])
def test_a_difference_of_zero_leaves_a_bias_of_the_order_of_its_noise(count):
    bias = infer_bias(levels([0] * 4 + [count]))
    assert not bias.mean.any()
    assert 0.3 < deviation(bias)[0, 4] / np.sqrt(0.01 / 16 / count) < 2


def test_the_error_bars_cover_noisy_series():
    rng, entries, count = np.random.default_rng(0), 200, 1e4
    truth = rng.normal(0, 0.2, (entries, 1)) / K + rng.normal(0, 0.2, (entries, 1)) / K**2
    noise = rng.standard_normal(truth.shape) * np.sqrt(0.01 / K / count)
    bias = infer_bias(levels([0] * 3 + [count] * 4, means=1 + truth + noise.cumsum(axis=1)))
    scores = (bias.mean[:, 6] - truth[:, 6]) / deviation(bias)[:, 6]
    assert np.mean(scores**2) < 1 + 3 * np.sqrt(2 / entries)
    assert np.median(deviation(bias)[:, 6] / abs(truth[:, 6])) < 0.25


def test_a_late_onset_means_more_bias_to_come():
    early, late = (
        infer_bias(levels([0] * 4 + [1e6], means=1 + SERIES, onset=onset)) for onset in (0.1, 100)
    )
    assert rms_bias(late, Estimator(4, 4)) > 2 * rms_bias(early, Estimator(4, 4))


def test_a_peak_hides_a_bias_that_the_means_do_not_show():
    statistics = levels([1e8] * 12, **peak(256))
    hidden = find_peaks(statistics).hidden_bias(tuple(K[:15]))
    assert hidden.all()
    assert deviation(infer_bias(statistics)) == pytest.approx(hidden, rel=0.01)


def test_each_entry_is_inferred_alone_and_in_its_own_units():
    units = np.geomspace(1e-30, 1e30, 70)[:, None]
    counts = [0] * 3 + [1e4] * 3
    one = infer_bias(levels(counts, means=1 + SERIES))
    many = infer_bias(
        levels(counts, means=units * (1 + SERIES), variances=units**2 * 0.01 / K, spread=units)
    )
    assert many.mean / units / one.mean == pytest.approx(1)
    assert deviation(many) / units / deviation(one) == pytest.approx(1)


@pytest.mark.parametrize("counts", [[1000], [1000] * 4], ids=["one level", "a constant"])
def test_with_no_difference_to_see_there_is_no_bias(counts):
    bias = infer_bias(levels(counts, variances=0.0, spread=0.0))
    assert not bias.mean.any()
    assert not bias.covariance.any()


def test_an_estimator_has_the_bias_of_its_weights_with_the_square_doubled_for_safety():
    bias = Bias(mean=np.array([[3.0, 2.0]]), covariance=np.array([[[4.0, 1.0], [1.0, 0.5]]]))
    squared_mean, variance = bias.of(np.array([[0.0, 1.0], [-1.0, 2.0]]))
    assert squared_mean[:, 0] == pytest.approx([2 * 4, 2 * 1])
    assert variance[:, 0] == pytest.approx([2 * 0.5, 2 * (4 - 4 + 2)])


def many_series(entries):
    """Return noisy series of many sizes and spreads, as keywords of `levels`."""
    rng = np.random.default_rng(0)
    spread = np.exp(rng.normal(size=(entries, 1)))
    variances = 0.01 / K * spread**2 * np.exp(0.2 * rng.normal(size=(entries, len(K))))
    noise = (np.sqrt(variances / 1e4) * rng.normal(size=variances.shape)).cumsum(axis=1)
    means = spread * rng.normal(size=(entries, 1)) * SERIES / 10 + noise
    return {"means": means, "variances": variances, "spread": spread}


MANY_COUNTS = [0] * 3 + [1e4] * 4


def test_among_many_entries_each_has_the_posterior_that_it_has_alone():
    repeated = np.repeat(np.arange(100), 1 + np.arange(100) % 3)
    series = {name: values[repeated] for name, values in many_series(100).items()}
    together = infer_bias(levels(MANY_COUNTS, **series))
    nodes = Estimators((Estimator(4, 6, alpha=1.0), Estimator(3, 5)), 10).node_weights
    for entry in range(0, len(repeated), 7):
        alone = infer_bias(levels(MANY_COUNTS, **{k: v[entry] for k, v in series.items()}))
        assert together.mean[entry] == pytest.approx(alone.mean[0], rel=1e-6)
        assert sum(together.of(nodes))[:, entry] == pytest.approx(sum(alone.of(nodes))[:, 0])


def test_a_rough_posterior_is_near_the_full_one_and_leads_to_it():
    statistics = levels(MANY_COUNTS, **many_series(1000))
    rough, full = infer_bias(statistics, rough=True), infer_bias(statistics)
    nodes = Estimators((Estimator(3, 6),), 10).node_weights
    ratios = np.sqrt(sum(rough.of(nodes)) / sum(full.of(nodes)))
    assert np.median(ratios) == pytest.approx(1, abs=0.1)
    assert np.mean(abs(np.log2(ratios)) < 1) > 0.95
    assert rough.is_rough
    assert not full.is_rough
    assert np.array_equal(rough.in_full().covariance, full.covariance)


def test_a_few_entries_are_never_rough():
    assert not infer_bias(levels(MANY_COUNTS, **many_series(64)), rough=True).is_rough
