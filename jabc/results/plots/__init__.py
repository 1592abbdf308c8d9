"""Private: pictures of a posterior. Its modules import matplotlib, so import them late."""
