"""Aligning transcripts, and decoding with a language model."""
