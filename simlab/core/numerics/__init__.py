"""Linear algebra, optimisers and laws, for a batch of replications. Nothing here knows of sieves."""
