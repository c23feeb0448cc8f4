"""An estimator run on all ranks, with its result file, checkpoints, signals and progress."""
