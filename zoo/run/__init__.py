"""Running chains: devices, checkpoints, batches and convergence."""
