_target_: ctxam.training.stages.Agglomerate
