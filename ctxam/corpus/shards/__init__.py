"""Corpora whose audio is inside shards: Hugging Face's Parquet, WebDataset's tar files, and Lhotse Shar."""
