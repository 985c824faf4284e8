"""Speed, memory and skill, measured. Run `python -m benchmarks --help`.

Each module or folder is named for the package of gpuens that it measures. Apart from those,
`common` has what they share, `processes` starts clusters and services for them and for the tests,
and `soak` is a command of its own.
"""
