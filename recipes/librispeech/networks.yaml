# Networks that start from the SAT system or from a pretrained encoder.
common: corpus=librispeech corpus.root={root} store={runs}/features
columns: [Core-minutes, Dev WER, Test WER, Relative, Difference]
rows:
  sat: experiment=sat
  hybrid: experiment=hybrid
  hybrid, two epochs: experiment=hybrid stages.hybrid.iterations=2
  factored, two epochs: experiment=factored stages.factored.iterations=2
  chain_adapted: experiment=chain_adapted
  pretrained: experiment=pretrained
  pretrained, two epochs: experiment=pretrained stages.chain.iterations=2
  pretrained, two epochs, fine-tuned: >-
    experiment=pretrained stages.chain.iterations=2 features.fine_tune=true stages.chain.trainer.encoder_layers=2
  pretrained, Whisper small: experiment=pretrained features.name=openai/whisper-small
against:
  hybrid: sat
  hybrid, two epochs: hybrid
  factored, two epochs: hybrid, two epochs
  chain_adapted: sat
  pretrained: sat
  pretrained, two epochs: pretrained
  pretrained, two epochs, fine-tuned: pretrained, two epochs
  pretrained, Whisper small: pretrained
