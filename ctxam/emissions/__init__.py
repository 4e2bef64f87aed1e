"""Scorers, their statistics and their update rules."""
