"""Estimation of linear feature transforms (LDA, MLLT and fMLLR) from additive statistics."""
