"""Private: where a batch of simulations runs."""
