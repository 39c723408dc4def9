"""`srrw apply`: new rules for a running network, on trial, and with no token lost."""
