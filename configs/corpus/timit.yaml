_target_: ctxam.corpus.timit.Timit
root: ???
