"""The folders that ship beside the code."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """Find `examples` or `deploy`: inside the installed package, or at the top of a checkout."""
    package = Path(__file__).parent
    inside = package / "_shipped" / folder
    return inside if inside.is_dir() else package.parent / folder
