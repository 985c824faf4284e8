"""What people and other tools get: text, plots, pages, exports, guidance and diagnostics."""
