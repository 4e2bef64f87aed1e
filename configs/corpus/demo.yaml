_target_: ctxam.corpus.demo.Demo
