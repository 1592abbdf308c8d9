"""What is fitted to tables of simulations: warps, networks and conditional densities."""
