_target_: ctxam.tying.GeneralisedTriphones
