_target_: ctxam.tying.DecisionTrees
