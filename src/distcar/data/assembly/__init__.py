"""Tables, boundaries and links are joined into a study."""
