"""The Zarr archive: its layout, and how it is made, filled and opened."""
