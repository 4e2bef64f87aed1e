# One job on several nodes, with one rank per GPU. Use with --multirun, and override what your cluster needs.
defaults:
  - submitit_slurm

nodes: 2
gpus_per_node: 8
tasks_per_node: ${.gpus_per_node}
cpus_per_task: 8
mem_per_gpu: 16GB # host memory for each GPU; see docs/clusters.md
timeout_min: 240
max_num_timeout: 10 # a requeued job resumes from its last iteration
# From SLURM 22.05 on, srun does not inherit --cpus-per-task from sbatch. If you override `setup`, keep this line.
setup:
  - if [ -n "$SLURM_CPUS_PER_TASK" ]; then export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK; fi
