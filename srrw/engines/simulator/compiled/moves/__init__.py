"""Moves in the compiled step. These files restate `node_daemon.core.moves`."""
