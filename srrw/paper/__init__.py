"""`srrw reproduce`: the paper's examples and experiments, with their panels."""
