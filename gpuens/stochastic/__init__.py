"""Stochastic hydrology: disaggregation, hidden Markov models and the Schaake shuffle."""
