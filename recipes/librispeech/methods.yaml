# Each answer to sparse contexts, as its experiment runs by default.
common: corpus=librispeech corpus.root={root} store={runs}/features
columns: [Emissions, Dev WER, Test WER, Difference]
rows:
  Triphones: experiment=triphone
  Agglomeration: experiment=agglomeration
  Monophones: experiment=monophone
against:
  Agglomeration: Triphones
