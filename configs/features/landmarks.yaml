_target_: ctxam.features.landmarks.Landmarks
