_target_: ctxam.features.Pretrained
