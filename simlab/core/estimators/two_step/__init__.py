"""Two-step GMM with a sieve first step."""
