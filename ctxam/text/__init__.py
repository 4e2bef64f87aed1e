"""Words: text files, tokens, lexicons, letter-to-sound and n-gram language models."""
