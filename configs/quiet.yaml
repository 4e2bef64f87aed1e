# ctxam writes its own folder and log, so Hydra's are off: their time stamps would differ between ranks.
hydra:
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    chdir: false
