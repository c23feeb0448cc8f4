"""An estimator run on all ranks, with checkpoints, signals and progress."""
