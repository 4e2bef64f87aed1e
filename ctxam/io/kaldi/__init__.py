"""Importing and exporting the models of Kaldi and the Montreal Forced Aligner, with no need to install Kaldi."""
