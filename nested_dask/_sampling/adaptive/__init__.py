"""Inner counts chosen scenario by scenario."""
