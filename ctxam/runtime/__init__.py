"""The base layer of ctxam: errors, settings, safe file writing, logging, threads and distributed ranks."""
