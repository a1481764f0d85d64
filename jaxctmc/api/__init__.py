"""The entry points: check the request, pick a method, run it, wrap the result."""
