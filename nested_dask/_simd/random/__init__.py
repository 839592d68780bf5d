"""Random numbers in every lane."""
