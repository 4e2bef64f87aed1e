_target_: ctxam.features.Landmarks
