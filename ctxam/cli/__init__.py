"""The `ctxam` command line, with one module for each command."""
