"""A finite parameter from a conditional moment restriction."""
