"""What takes many runs: certificates, designs, searches for faults, and sweeps."""
