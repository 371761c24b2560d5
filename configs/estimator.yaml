# Ten GAMP layers with a small network in place of the EM and Newton updates.
model:
  network:
    depth: 10
    learn: [damping, init, estimator]
    damping: 0.95
  layer_weight: 0.5  # so that the early layers count too
  learning_rate: 0.03
data:
  matrix: gaussian
  signals: gaussian
  size: [48, 512]
  ratio: [1, 6]
  nonzero_fraction: [0.02, 0.4]
  noise_var: [0.00001, 0.02]
  logarithmic: true
  batch_size: 48
trainer:
  default_root_dir: runs/estimator
  max_epochs: 24
