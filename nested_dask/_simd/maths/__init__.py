"""Elementary functions of every lane."""
