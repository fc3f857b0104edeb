"""Private. One real data set, as a batch of one, through the methods that the simulations use."""
