"""The processes that an emulation starts, signals and stops."""
