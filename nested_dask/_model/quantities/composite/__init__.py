"""Quantities that are made of others: of a function of X, by arithmetic, or by column."""
