"""File systems and buckets."""
