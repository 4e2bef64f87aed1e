# Three feature streams: PLP, log-RASTA PLP and the modulation spectrogram.
_target_: ctxam.features.Streams
