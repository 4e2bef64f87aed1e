_target_: ctxam.tying.PhoneTransitions
