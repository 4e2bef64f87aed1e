"""Speed, memory and robustness. Each module has a `run(bench)`, which prints what it measures."""
