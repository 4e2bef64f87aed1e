"""What every layer needs: errors, safe files, progress, threads and ranks."""
