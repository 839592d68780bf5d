"""Each example is run as a script, and its answer compared with a formula for X."""

import runpy
import shutil
from pathlib import Path

import numpy as np
from scipy import stats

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
        "capital": np.quantile(losses, 0.995, method="inverted_cdf"),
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
