_target_: ctxam.features.Precomputed
