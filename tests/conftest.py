import torch

# The matrices are small, and pytest-xdist already uses the cores.
torch.set_num_threads(1)
