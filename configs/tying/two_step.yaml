_target_: ctxam.tying.TwoStep
