"""Utterances and their audio, read from corpora as people keep them."""
