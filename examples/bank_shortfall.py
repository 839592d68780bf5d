"""A bank's expected shortfall by desk, and how two stresses would move each desk's share.

The scenario is ten days' move in an equity index, a bond future and a currency. The equity desk
has written calls and the currency desk puts, which the inner draws revalue. The figures are made
up. bank_shortfall.toml asks for the same from the command line.
"""

import numpy as np

import nested_dask as nd

DESKS = ["equity", "rates", "currency"]
VOLATILITIES = np.array([0.20, 0.07, 0.10])
HORIZON, EXPIRY = 10 / 250, 0.5
PREMIUMS = np.array([5.9, 0.0, 2.9])  # What the options were sold for, on a price of 100.
POSITIONS = np.array([1.0, 1.5, 2.0])
BY_DESK = nd.Contributions(nd.ExpectedShortfall(0.975))


def bank(volatility: float = 1.0, correlation: float = 0.3) -> nd.Problem:
    """``volatility`` multiplies each market's own."""
    sigma = volatility * VOLATILITIES
    # Losses come together: shares rise as bonds and the currency fall.
    signs = np.array([1, -1, -1])
    root = np.linalg.cholesky(correlation * np.outer(signs, signs) + (1 - correlation) * np.eye(3))

    def prices(rng, n):
        return 100 * np.exp(sigma * np.sqrt(HORIZON) * (rng.standard_normal((n, 3)) @ root.T))

    def losses(rng, y, k):
        """Return each desk's loss: shape (scenarios, k, desks)."""
        spread = sigma * np.sqrt(EXPIRY)
        final = y[:, None] * np.exp(spread * rng.standard_normal((len(y), k, 1)) - spread**2 / 2)
        calls, puts = np.maximum(final[..., 0] - 100, 0), np.maximum(100 - final[..., 2], 0)
        bonds = np.broadcast_to(100 - y[:, 1:2], calls.shape)
        return POSITIONS * (np.stack([calls, bonds, puts], axis=-1) - PREMIUMS)

    return nd.Problem(nd.Model(prices, losses, names=DESKS), BY_DESK)


models = {
    "base": bank().model,
    "volatility up": bank(volatility=1.1).model,
    "correlation up": bank(correlation=0.5).model,
}
problem = nd.Problem(models, BY_DESK)

if __name__ == "__main__":
    result = nd.compare(models, BY_DESK, rmse=0.04, seed=1)
    print(result)
    print(f"\nThe bank's shortfall is {result['base'].value.sum():.1f}.")
    for name in list(models)[1:]:
        print(f"With {name}, it moves by {result[name].value.sum():+.1f}.")
