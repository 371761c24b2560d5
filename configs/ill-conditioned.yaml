# Ten GAMP layers for matrices of condition number 100.
model:
  network:
    depth: 10
    learn: [damping, init]
    damping: 0.15
  fit_prior: 1
  learning_rate: 0.1
data:
  matrix: ill-conditioned
  level: 100
  signals: gaussian
  size: 256
  ratio: 3
  nonzero_fraction: 0.1
  noise_var: 0.001
trainer:
  default_root_dir: runs/ill-conditioned
  max_epochs: 8
