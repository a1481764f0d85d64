"""A thin function for each question: check the request, run its method, wrap the result."""
