defaults:
  - settings/policy
  - _self_
  - policy: full
  - command
