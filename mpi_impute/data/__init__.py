"""From files and arrays to blocks of numbers, and back."""
