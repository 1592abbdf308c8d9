"""Private: simulators outside JAX, called from Python in this process or on an executor."""
