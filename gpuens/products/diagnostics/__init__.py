"""Looks at inputs before a run: what a job reads, a river's persistence, and its climate."""
