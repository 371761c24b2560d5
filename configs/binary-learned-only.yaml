# The twin of binary.yaml without the EM and Newton updates.
model:
  network:
    depth: 10
    learn: [damping, init]
    damping: 0.9
    estimate: false
  fit_prior: 2
  layer_weight: 0.3  # the last layer alone is soon exact, and then gives no gradient
  learning_rate: 0.02
data:
  matrix: gaussian
  signals: binary
  size: 256
  ratio: 3
  nonzero_fraction: 0.1
  noise_var: 0.001
trainer:
  default_root_dir: runs/binary-learned-only
  max_epochs: 4
