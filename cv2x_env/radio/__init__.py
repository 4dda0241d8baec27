"""Path loss and shadowing, shared between the worlds."""
