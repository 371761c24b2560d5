# Ten GAMP layers that learn from recorded signs alone, without their signals.
# torchamp fit --config recorded --data.matrix FILE --data.measurements FILE
model:
  network:
    depth: 10
    learn: [damping, init]
    damping: 0.5
  loss: splitting
  layer_weight: 0.3
  learning_rate: 0.03
trainer:
  default_root_dir: runs/recorded
  max_epochs: 4
