# The paper's schemes, the policy and the baselines at the default settings: the manual's main table.
scenarios: [uniform, dense, etoile]
overrides:
  - schemes=[centralized_fpa,fpa,position,orientation,6dma,policy,compact,best_fixed,selection,random,swarm,alternating]
  - evaluation.curve_points=0
figures: [cdf]
