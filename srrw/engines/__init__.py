"""What runs a scenario: on a broker, in virtual time, or as the stepped model."""
