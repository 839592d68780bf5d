"""Write synthetic_scenarios.csv, which stands in for an economic scenario generator's output."""

from pathlib import Path

import numpy as np

ROWS = 2500
TITLE = "Synthetic one-year scenarios from make_scenarios.py. They describe no real market."

if __name__ == "__main__":
    shares, rates = np.random.default_rng(1).standard_normal((2, ROWS))
    equity = 100 * np.exp(0.05 + 0.18 * shares)
    rate = 0.03 + 0.007 * (0.3 * shares + 0.95 * rates)
    rows = [f"S{n + 1},{equity[n]:.2f},{rate[n]:.5f}" for n in range(ROWS)]
    lines = [TITLE, "", "Scenario,Equity,Rate", *rows, ""]
    Path(__file__).with_name("synthetic_scenarios.csv").write_text("\n".join(lines))
