# Ten GAMP layers for Gaussian matrices and non-zeros of ±1.
model:
  network:
    depth: 10
    learn: [damping, init]
    detach_estimates: true  # which trains as well here
    damping: 0.9
  fit_prior: 2
  layer_weight: 0.3  # the last layer alone is soon exact, and then gives no gradient
  update_damping: 0.001
  learning_rate: 0.02
data:
  matrix: gaussian
  signals: binary
  size: 256
  ratio: 3
  nonzero_fraction: 0.1
  noise_var: 0.001
trainer:
  default_root_dir: runs/binary
  max_epochs: 4
