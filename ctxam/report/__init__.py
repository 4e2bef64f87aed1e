"""Self-contained HTML pages and pictures that show training runs and alignments."""
