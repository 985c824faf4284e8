"""The forecast methods, which subclass `base.Method`, and the drawing of their members."""
