"""`torchamp benchmark unfolding`: LISTA, ALISTA and LAMP beside our networks."""
