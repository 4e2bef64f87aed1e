_target_: ctxam.training.stages.LdaMllt
