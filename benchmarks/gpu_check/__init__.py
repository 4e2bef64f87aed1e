"""`scripts/gpu_check`, which proves and times the GPU path, and `scripts/gpu_pack`, which packs its inputs."""
