"""From a scenario to what a run needs: the terms to judge it by, and each node's config."""
