"""Running a model over utterances: aligning, recognising, adapting to speakers and segmenting."""
