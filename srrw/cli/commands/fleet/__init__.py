"""The commands that deploy a network, or act on one that is running."""
