"""Kaldi's and the Montreal Forced Aligner's models, read and written with no Kaldi installed."""
