"""Reading and writing alignments, transcripts and models in the file formats of other tools."""
