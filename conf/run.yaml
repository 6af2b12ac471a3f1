# Settings are declared beside the code that they steer, and --help lists them.
defaults:
  - settings/run
  - _self_
  - scenario: uniform
  - solver: adaptive
  - receiver: local
  - command
