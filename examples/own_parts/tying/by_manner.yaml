_target_: by_manner.ByManner
