"""Alignments and transcripts in other tools' formats."""
