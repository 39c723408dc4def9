"""Users' own policies and handlers: how they are named, imported and sent to other processes."""
