"""`srrw design`: the search for a policy that keeps a wanted corridor."""
