"""Stochastic hydrology: disaggregation, hidden Markov models, traces and reservoirs."""
