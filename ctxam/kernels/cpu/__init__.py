"""The tuned CPU back end: beam-pruned, explicitly vectorised and threaded."""
