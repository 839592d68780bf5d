"""Each example is run as a script, and its answer compared with a formula for X."""

import runpy
import shutil
from pathlib import Path

import numpy as np
from scipy import stats

from nested_dask._interface.api.problems import find_problem
from nested_dask._interface.run_file.reader import read_run_file
from nested_dask._model.checks.fingerprint import differences, fingerprint

EXAMPLES = Path(__file__).parents[2] / "examples"
ERRORS = 3.5


def run(name, capsys):
    result = runpy.run_path(str(EXAMPLES / name), run_name="__main__")["result"]
    assert str(result) in capsys.readouterr().out
    assert result.converged
    return result


def lognormal_call(forward, strike, spread):
    upper = np.log(forward / strike) / spread + spread / 2
    return forward * stats.norm.cdf(upper) - strike * stats.norm.cdf(upper - spread)


def solvency_truths():
    path = EXAMPLES / "synthetic_scenarios.csv"
    fund, rate = np.loadtxt(path, delimiter=",", skiprows=3, usecols=(1, 2), unpack=True)
    kept = 0.985**9
    forward = fund * kept * np.exp(9 * rate)
    put = np.exp(-9 * rate) * (lognormal_call(forward, 100, 0.15 * 3) - forward + 100)
    losses = np.sort(put - fund * (1 - kept) - 5)
    return {
        "capital": np.quantile(losses, 0.995, method="inverted_cdf") - losses.mean(),
        "shortfall": losses[-len(losses) // 100 :].mean(),
    }


def information_truth():
    # Net benefit is linear in each input, so X is its value at their means.
    def advantage(response):
        return (20_000 + 4_000) * (response - 0.4) - 20_000 * 2 / 60 - 4_000

    response = stats.beta(12, 8)
    return response.expect(lambda r: max(advantage(r), 0)) - max(advantage(response.mean()), 0)


def exposure_truth():
    times = np.arange(1, 13) / 12
    variance = 0.25**2 * np.minimum.outer(times, times).mean()
    growth = np.exp((0.03 - 0.25**2 / 2) * times.mean() + variance / 2)

    def uncovered(z):
        spot = 100 * np.exp(0.05 + 0.25 * z)
        return max(np.exp(-0.03) * lognormal_call(spot * growth, 100, np.sqrt(variance)) - 5, 0)

    return stats.norm.expect(uncovered, lb=-8, ub=8)


def desk_shortfalls(volatility=1.0, correlation=0.3):
    """Integrate the desks' exact losses over 2^18 Sobol' points, far within the target."""
    sigma, signs = volatility * np.array([0.2, 0.07, 0.1]), np.array([1, -1, -1])
    covariance = correlation * np.outer(signs, signs) + (1 - correlation) * np.eye(3)
    moves = stats.qmc.MultivariateNormalQMC(np.zeros(3), covariance, seed=1).random(2**18)
    prices = 100 * np.exp(0.2 * sigma * moves)
    calls = lognormal_call(prices, 100, sigma * np.sqrt(0.5))
    puts = calls[:, 2] + 100 - prices[:, 2]
    losses = np.column_stack([calls[:, 0] - 5.9, 1.5 * (100 - prices[:, 1]), 2 * (puts - 2.9)])
    totals = losses.sum(axis=1)
    return losses[totals >= np.quantile(totals, 0.975)].mean(axis=0)


def exposure_profiles():
    dates = np.arange(1, 8) / 4

    def exposure(score):
        spot = 100 * np.exp((0.06 - 0.25**2 / 2) * dates + 0.25 * np.sqrt(dates) * score)
        forward, spread = spot * np.exp(0.03 * (2 - dates)), 0.25 * np.sqrt(2 - dates)
        put = lognormal_call(forward, 90, spread) + 90 - forward
        return np.maximum(spot / forward * (lognormal_call(forward, 105, spread) - put), 0)

    scores = np.linspace(-8, 8, 4001)
    expected = stats.norm.pdf(scores) @ exposure(scores[:, None]) * (scores[1] - scores[0])
    # The trade's value rises with the share's.
    return {"expected": expected, "potential": exposure(stats.norm.ppf(0.95))}


def trial_values():
    responders, prices = np.arange(101), np.arange(10_000, 30_001, 5_000)[:, None]
    extra_response = (12 + responders) / 120 - 0.4
    advantage = (prices + 4_000) * extra_response - prices * 2 / 60 - 4_000
    chances = stats.betabinom(100, 12, 8).pmf(responders)
    return np.maximum(advantage, 0) @ chances - np.maximum(advantage @ chances, 0)


def test_bank_shortfall(capsys):
    result, base = run("bank_shortfall.py", capsys), desk_shortfalls()
    truths = {
        "base": base,
        "volatility up": desk_shortfalls(volatility=1.1) - base,
        "correlation up": desk_shortfalls(correlation=0.5) - base,
    }
    for name, truth in truths.items():
        assert (abs(result[name].value - truth) < ERRORS * result[name].rmse).all()
        assert result[name].rmse.max() < 0.1 * truth.max()
    run_file = read_run_file(EXAMPLES / "bank_shortfall.toml")
    script = runpy.run_path(str(EXAMPLES / "bank_shortfall.py"))["problem"]
    assert differences(fingerprint(script), find_problem(run_file.source)) == []


def test_counterparty_exposure(capsys):
    result = run("counterparty_exposure.py", capsys)
    for name, truth in exposure_profiles().items():
        assert (abs(result[name].value - truth) < ERRORS * result[name].rmse).all()
        assert (result[name].rmse < 0.021 * truth).all()


def test_clinical_trial(capsys):
    result, truth = run("clinical_trial.py", capsys), trial_values()
    assert (abs(result.value - truth) < ERRORS * result.rmse).all()
    assert result.rmse.max() < 0.01 * truth.max()


def test_solvency_capital(capsys):
    result = run("solvency_capital.py", capsys)
    for name, truth in solvency_truths().items():
        assert abs(result[name].value - truth) < ERRORS * result[name].rmse < 0.06 * truth


def test_value_of_information(capsys):
    result, truth = run("value_of_information.py", capsys), information_truth()
    assert abs(result.value - truth) < ERRORS * result.rmse < 0.02 * truth


def test_slow_pricer(capsys):
    result, truth = run("slow_pricer.py", capsys), exposure_truth()
    assert abs(result.value - truth) < ERRORS * result.rmse < 0.1 * truth


def test_the_scenario_file_is_what_its_script_writes(tmp_path):
    runpy.run_path(shutil.copy(EXAMPLES / "make_scenarios.py", tmp_path), run_name="__main__")
    name = "synthetic_scenarios.csv"
    assert (tmp_path / name).read_text() == (EXAMPLES / name).read_text()
