"""Run state to and from Zarr, and the lease that admits one driver."""
