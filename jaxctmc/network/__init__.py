"""Networks, reactions, events and observables."""
