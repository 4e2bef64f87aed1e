_target_: ctxam.features.mel.FilterBank
