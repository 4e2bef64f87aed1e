"""The acoustic model, its folder on disk, and running it over recordings."""
