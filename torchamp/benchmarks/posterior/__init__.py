"""`torchamp benchmark posterior`: its calibration, its cost, and the choices of its score."""
