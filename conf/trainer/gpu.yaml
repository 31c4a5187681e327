accelerator: gpu
score_memory_gb: 6.0
