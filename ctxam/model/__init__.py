"""A model's parts, as data, and its folder on disk."""
