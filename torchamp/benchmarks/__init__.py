"""The experiments behind `torchamp benchmark`. The command is public; these modules are not."""
