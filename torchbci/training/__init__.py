"""Lightning modules: the fold runner and training by gradient."""
