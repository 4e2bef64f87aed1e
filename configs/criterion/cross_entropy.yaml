_target_: ctxam.training.CrossEntropy
_partial_: true
