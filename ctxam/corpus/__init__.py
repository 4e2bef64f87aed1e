"""Reading utterances, audio and transcripts from corpora in the common layouts."""
