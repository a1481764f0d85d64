"""What a network is made of, apart from any file format or public class."""
