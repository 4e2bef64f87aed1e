# The official corpus, from 100 hours up to all 960. This has not been run.
common: >-
  corpus=librispeech corpus.root={root} store={runs}/features corpus.download=true corpus.dev=dev-clean
  corpus.test=test-clean corpus.lexicon=librispeech-lexicon.txt corpus.lm=3-gram.pruned.3e-7.arpa.gz
columns: [Emissions, Gaussians, Core-minutes, Dev WER, Test WER, Difference]
rows:
  SAT, 100 hours: experiment=sat corpus.train=[train-clean-100]
  SAT, 460 hours: >-
    init={rows}/sat_100_hours/model stage@stages.triphone=sat corpus.train=[train-clean-100,train-clean-360]
  SAT, 960 hours: >-
    init={rows}/sat_460_hours/model stage@stages.triphone=sat
    corpus.train=[train-clean-100,train-clean-360,train-other-500]
  Hybrid, 960 hours: >-
    init={rows}/sat_960_hours/model stage@stages.triphone=network stages.triphone.network.width=1024
    corpus.train=[train-clean-100,train-clean-360,train-other-500]
against:
  SAT, 460 hours: SAT, 100 hours
  SAT, 960 hours: SAT, 460 hours
  Hybrid, 960 hours: SAT, 960 hours
