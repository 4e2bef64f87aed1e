"""The parts of an acoustic model, and the model's storage in a folder."""
