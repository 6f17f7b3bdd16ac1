"""What must be measured of a user's law: its traits, its size, and where it is monotone."""
