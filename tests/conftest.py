import os

import torch

# The problems are small, and the tests run in several processes.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)
