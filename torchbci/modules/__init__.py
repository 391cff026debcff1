"""Pipeline steps: thin ``nn.Module`` wrappers over `torchbci.functional`."""
