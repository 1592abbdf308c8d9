"""`jabc.infer`: rounds of simulation, each aimed by a density learned from those before."""
