_target_: ctxam.training.stages.Blend
other: ???
