# Any setting of a run that is typed applies to every point of the study.
defaults:
  - run
  - _self_
  - study: quick

study_file: null  # your own study, in place of a preset

cluster:
  executor: null  # null (this process), local or slurm
  shards: 8  # jobs that the chunks are dealt to
  only: null  # run just these shards, as in [3]
  gpus: 1  # a Slurm job
  cpus: 2
  timeout_min: 120
  partition: null
  parameters: {}  # more for submitit, as in +cluster.parameters.slurm_account=NAME
