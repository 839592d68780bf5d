"""From an estimate's error to the samples wanted next."""
