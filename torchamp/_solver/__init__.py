"""What `recover` does around the layers: choose a method, run it, check it, try another."""
