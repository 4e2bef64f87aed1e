"""Sequence-discriminative losses on a decoder's lattices."""
