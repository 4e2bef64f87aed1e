"""Run the `ctxam` command as `python -m ctxam`, which is how torchrun starts it."""

from ctxam.cli.main import main

if __name__ == "__main__":
    main()
