"""Runs whose driver is detached: sending one off, being that driver, and waiting for it."""
