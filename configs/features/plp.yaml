_target_: ctxam.features.PLP
