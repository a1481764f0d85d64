"""What a method is asked, what it must provide, and the registry of methods."""
