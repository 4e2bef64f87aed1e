"""The Triton back end. Importing anything below needs Triton, which exists on Linux only."""
