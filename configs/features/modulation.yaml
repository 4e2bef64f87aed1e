_target_: ctxam.features.auditory.ModulationSpectrogram
