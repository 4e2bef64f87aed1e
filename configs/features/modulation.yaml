_target_: ctxam.features.ModulationSpectrogram
