# Ten GAMP layers for Gaussian matrices and Gaussian non-zeros.
model:
  network:
    depth: 10
    learn: [damping, init]
    detach_estimates: true  # which trains as well here
    damping: 0.8
  fit_prior: 1
  layer_weight: 0.3  # the last layer alone hardly depends on the weights
  learning_rate: 0.02
data:
  matrix: gaussian
  signals: gaussian
  size: 256
  ratio: 3
  nonzero_fraction: 0.1
  noise_var: 0.001
trainer:
  default_root_dir: runs/gaussian
  max_epochs: 4
