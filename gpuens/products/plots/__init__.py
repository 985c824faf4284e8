"""Vega-Lite charts. The pages draw them in a browser, and Python saves the same as PNG."""
