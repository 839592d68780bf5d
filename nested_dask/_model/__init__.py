"""Models, quantities and random streams: a block of scenarios in, moments out."""
