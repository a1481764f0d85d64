"""What generates parts of the manual. `make gallery` runs it."""
