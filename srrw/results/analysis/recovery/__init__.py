"""What each fault did: when the population first touched the corridor, and when it stayed."""
