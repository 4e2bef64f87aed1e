"""Phones, their contexts, the table that ties them to HMMs, and graphs of utterances."""
