"""Private: the posterior, and its forms for people to read."""
