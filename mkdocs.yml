site_name: gridsolve
theme: readthedocs
nav:
  - Start: index.md
  - Bellman models: bellman.md
  - Textbook examples: examples.md
  - Equilibrium models: equilibrium.md
  - HJB models: hjb.md
  - Accuracy: accuracy.md
  - Economies: economies.md
  - Sweeps: sweeps.md
  - On an HTCondor pool: pool.md
  - Back ends: back-ends.md
  - GPUs: gpu.md
  - Commands: commands.md
  - Python API: api.md
  - Input files: input-files.md
  - Sparse grids: sparse-grids.md
  - The run directory: run-directory.md
  - Limits: limits.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
