_target_: ctxam.features.precomputed.Precomputed
