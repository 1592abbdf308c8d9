"""Private: the regression of velocities on indicators of activity."""
