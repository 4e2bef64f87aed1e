_target_: ctxam.tying.Untied
