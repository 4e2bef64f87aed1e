"""Forced alignment of transcripts, and decoding with a language model."""
