"""Pure functions from the moments so far to the blocks wanted next, or the answer."""
