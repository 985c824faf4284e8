"""The agencies' layouts of files, kept apart from the generic reader in `gpuens.data.tables`.

Each agency has a module, which defines a `layout.Layout` for each kind of file that it publishes.
`registry.LAYOUTS` lists them all.
"""
