# The standard experiments with their defaults.
common: corpus=an4 corpus.root={root} store={runs}/features
columns: [Emissions, Gaussians, Dev WER, Test WER]
rows:
  Monophones: experiment=monophone
  Triphones: experiment=triphone
  LDA and MLLT: experiment=lda_mllt
  SAT: experiment=sat
