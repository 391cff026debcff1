# torchbci writes the output folder itself, so Hydra adds no folder and no log of its own.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  job:
    name: torchbci
    chdir: false
