"""From the moments so far to an estimate, its variance and its bias."""
