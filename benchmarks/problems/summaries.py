"""Simulators whose summaries differ in units, tails, number and worth."""
