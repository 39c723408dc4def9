"""`srrw stress`: the search for a schedule of faults that breaks a corridor."""
