"""The commands. The only code that knows Hydra, TensorBoard and run folders."""
