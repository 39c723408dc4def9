"""Work that takes many runs: designing a policy, sweeps, and the paper's experiments."""
