"""Emission models (scorers), their statistics, and the rules that update their parameters."""
