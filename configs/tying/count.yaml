_target_: ctxam.tying.CountBackOff
