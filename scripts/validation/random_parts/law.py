"""The exact law of X = curve(T), by quadrature over the risk factor T."""

import numpy as np
from scipy.optimize import brentq, minimize_scalar

PANELS = 300
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


class Law:
    """``irregular`` holds the values of X at which its density has an atom, a jump or a peak."""

    def __init__(self, factor, curve, kinks=(), limits=()):
        self._factor, self._curve = factor, curve
        # Panels are narrow near the low end, where a chi-square's density is not smooth.
        edges = factor.low + (factor.high - factor.low) * np.linspace(0, 1, PANELS + 1) ** 2
        special = [factor.low, *(t for t in kinks if t > factor.low), *self._turns(edges)]
        self._edges = np.union1d(edges, special)  # The curve is monotone between any two.
        self.irregular = np.append(curve(np.array(special)), limits)
        self._nodes = self._quadrature(self._edges)
        self.mean = self.expectation(lambda x: x)
        self.spread = np.sqrt(self.expectation(lambda x: (x - self.mean) ** 2))

    def expectation(self, f, breaks=()):
        """Return E f(X), for an f that is smooth except at the ``breaks``."""
        return self.over_factor(lambda t: f(self._curve(t)), breaks)

    def over_factor(self, f, breaks=()):
        """Return E f(T), for an f that is smooth except where X is at one of the ``breaks``."""
        cuts = [t for x in breaks for t in self._crossings(x)]
        t, weights = self._quadrature(np.union1d(self._edges, cuts)) if cuts else self._nodes
        return weights @ f(t)

    def cdf(self, x):
        ends = np.array([self._factor.low, *self._crossings(x), self._factor.high])
        below = self._curve((ends[1:] + ends[:-1]) / 2) <= x
        return float(np.diff(self._factor.cdf(ends)) @ below)

    def pdf(self, x):
        t = np.array(self._crossings(x))
        slopes = (self._curve(t + 1e-5) - self._curve(t - 1e-5)) / 2e-5
        return float(np.sum(self._factor.pdf(t) / np.abs(slopes)))

    def quantile(self, level):
        values = self._curve(self._edges)
        low, high = values.min() - self.spread, values.max() + self.spread
        return brentq(lambda x: self.cdf(x) - level, low, high, xtol=1e-11 * self.spread)

    def _quadrature(self, edges):
        half = np.diff(edges)[:, None] / 2
        t = (edges[:-1, None] + half * (NODES + 1)).ravel()
        return t, (half * WEIGHTS).ravel() * self._factor.pdf(t)

    def _crossings(self, x):
        above = self._curve(self._edges) > x
        return [
            brentq(lambda t: self._curve(t) - x, self._edges[i], self._edges[i + 1])
            for i in np.flatnonzero(above[1:] != above[:-1])
        ]

    def _turns(self, edges):
        signs = np.sign(np.diff(self._curve(edges)))
        return [
            minimize_scalar(
                lambda t, sign=signs[i]: -sign * self._curve(t), bounds=edges[[i, i + 2]]
            ).x
            for i in np.flatnonzero(signs[1:] * signs[:-1] < 0)
        ]
