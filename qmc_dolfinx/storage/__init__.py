"""The result file, which is also the checkpoint, and the files beside it."""
