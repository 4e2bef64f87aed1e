"""Error rates, and the decoding weights that minimise them."""
