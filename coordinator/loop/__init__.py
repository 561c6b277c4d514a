"""The two sides of the coordination loop, which pass requests and replies to each other."""
