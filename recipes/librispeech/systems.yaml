# Each experiment with its defaults, and the classic setting.
common: corpus=librispeech corpus.root={root} store={runs}/features
columns: [Emissions, Gaussians, Core-minutes, Dev WER, Test WER, Difference]
rows:
  Monophones: experiment=monophone
  Triphones: experiment=triphone
  Agglomeration: experiment=agglomeration
  LDA and MLLT: experiment=lda_mllt
  Filter banks, LDA to 35, Laplacians: >-
    experiment=lda_mllt features=fbank features.bands=21 stages.lda_mllt.splice=0 stages.lda_mllt.deltas=2
    stages.lda_mllt.dimension=35 stages.lda_mllt.mllt_updates=0 stages.lda_mllt.density=laplacian
  SAT: experiment=sat
  Best: experiment=best
against:
  Triphones: Monophones
  Agglomeration: Triphones
