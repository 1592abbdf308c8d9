"""Private: each sampler as pure functions, and the driver that runs them."""
