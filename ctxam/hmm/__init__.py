"""Phones, phonetic contexts, state tying, and the HMM graphs of utterances."""
