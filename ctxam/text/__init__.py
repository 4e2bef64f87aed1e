"""Text processing: file reading, tokenisation, lexicons, letter-to-sound and n-gram language models."""
