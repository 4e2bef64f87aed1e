_target_: ctxam.tying.CompleteLink
