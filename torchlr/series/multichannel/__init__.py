"""What the shared modes leave of a signal with several channels or dimensions."""
