# The standard experiments with their defaults, and the classic setting.
common: corpus=librispeech corpus.root={root} store={runs}/features
columns: [Emissions, Gaussians, Dev WER, Test WER]
rows:
  Triphones: experiment=triphone
  LDA and MLLT: experiment=lda_mllt
  SAT: experiment=sat
  Filter banks, LDA to 35, Laplacians: >-
    experiment=lda_mllt features=fbank features.bands=21 stages.lda_mllt.splice=0 stages.lda_mllt.deltas=2
    stages.lda_mllt.dimension=35 stages.lda_mllt.mllt_updates=0 stages.lda_mllt.density=laplacian
