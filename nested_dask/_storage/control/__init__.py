"""The lease that admits one driver, and the requests that others leave for it."""
