"""The shipped training runs, one YAML file each."""
