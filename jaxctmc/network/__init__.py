"""Networks as users build, load and store them, and their inputs and observables."""
