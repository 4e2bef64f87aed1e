"""Estimating linear transforms of the features, from statistics that add."""
