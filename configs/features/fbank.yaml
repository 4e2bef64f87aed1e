_target_: ctxam.features.FilterBank
