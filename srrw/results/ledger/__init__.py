"""From the nodes' reports to counts for each step, in lockstep and in free mode. No I/O."""
