"""What a test does when the machine lacks a tool."""

import os

import pytest


def need(condition, reason):
    """Skip where a tool is absent, except in this project's CI, which installs them all."""
    if not condition:
        (pytest.fail if os.environ.get("GPUENS_CI") else pytest.skip)(reason)
