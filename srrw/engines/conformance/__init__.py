"""`srrw conform`: playing a node's neighbours and its monitor, to see if it keeps the protocol."""
