_target_: widen.Widen
factor: 1.2
