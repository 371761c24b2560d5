"""Recovery with the structured matrices of instruments, and whether its status can be trusted."""
