"""What the entry points return; files and plots."""
