"""Decoders for the scores of any network, as torch modules, and the lattices that they give."""
