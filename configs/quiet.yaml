# ctxam writes its own output folder and log. Hydra's are turned off, as their time stamps would differ between ranks.
hydra:
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    chdir: false
