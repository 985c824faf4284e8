"""Vega-Lite charts. The report draws them in a browser, and Python saves the same as PNG."""
