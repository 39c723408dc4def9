"""A node's rules: a visit, the two timings, ages, draws and messages. No asyncio and no clock."""
