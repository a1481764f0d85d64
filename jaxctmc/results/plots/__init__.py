"""The drawings behind `.plot()`."""
