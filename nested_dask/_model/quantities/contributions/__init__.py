"""The Euler allocation of VaR or shortfall to the columns of X."""
