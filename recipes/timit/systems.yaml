# Phone recognition: trained on 48 phones, and scored on those and on 39 classes. This has not been run.
common: corpus=timit corpus.root={root} store={runs}/features
phones: >-
  data={root}/TEST store={runs}/features bigram={rows}/monophones/corpus/train.ctm
  ref={rows}/monophones/corpus/test.ctm fold=timit39
columns: [Emissions, Gaussians, Phone accuracy, Dev WER, Test WER, Difference]
rows:
  Monophones: experiment=monophone
  Triphones: experiment=triphone stages.triphone.position=false
  Agglomeration: experiment=agglomeration stages.triphone.position=false
  Back-off, MCE: experiment=backoff_mce stages.triphone.position=false stages.backoff.position=false
  Landmarks: experiment=landmark
  SAT: experiment=sat stages.triphone.position=false stages.lda_mllt.position=false stages.sat.position=false
  Hybrid: experiment=hybrid init={rows}/sat/model ~stages.triphone ~stages.lda_mllt ~stages.sat
against:
  Triphones: Monophones
  Agglomeration: Triphones
  Back-off, MCE: Triphones
  Landmarks: Triphones
  SAT: Triphones
  Hybrid: SAT
