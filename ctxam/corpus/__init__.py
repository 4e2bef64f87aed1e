"""Utterances, lexicons and language models, read from files as people keep them."""
