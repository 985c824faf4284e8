"""Look at inputs before a run: what a job reads, and how climate bears on a river."""
