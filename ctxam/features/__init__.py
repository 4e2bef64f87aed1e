"""From waveforms to the frames that scorers see."""
