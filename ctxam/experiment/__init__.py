"""Running an experiment: its training stages, their checkpoints, the evaluation and the report."""
