"""Running a list of stages: checkpoints, evaluation and the report."""
